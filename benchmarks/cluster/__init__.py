"""The driver and its workers under load and under faults."""
