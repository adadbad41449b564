"""History matching in waves."""

from trajecta.pipeline.methods.history.method import HistoryMatching

__all__ = ["HistoryMatching"]
