import datetime as dt

import pytest

from trajecta.pipeline.observations import ObservationSettings, read_observations


@pytest.fixture
def read(tmp_path):
    """Read ``content`` as the series "cases", with time 0 on the last day of February 2020."""

    def read(content, *, start=dt.date(2020, 2, 29), **keys):
        if content is not None:
            data = content.encode() if isinstance(content, str) else content
            (tmp_path / "data.csv").write_bytes(data)
        settings = ObservationSettings(**{"file": "data.csv", "kind": "new", **keys})
        return read_observations("cases", settings, directory=tmp_path, start=start)

    return read
