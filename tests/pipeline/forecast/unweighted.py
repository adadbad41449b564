"""The outbreak with no posterior, which takes seconds and which most of these tests do not need."""

from tests import outbreaks


def outbreak(folder, function="run", *, method=None, **changes):
    method = {"posterior": False} | (method or {})
    return outbreaks.outbreak(folder, function, method=method, **changes)
