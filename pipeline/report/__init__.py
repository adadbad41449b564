"""The report, and its figures. Both read only the store, also while its campaign runs."""
