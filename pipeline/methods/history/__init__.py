"""History matching in waves."""

from trajecta.pipeline.methods.history.method import History

__all__ = ["History"]
