"""A campaign: everything that the command line does, from Python."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from trajecta.cluster import ClusterError, ClusterInputError
from trajecta.pipeline.calibration import checks, prediction
from trajecta.pipeline.calibration.identity import adopt
from trajecta.pipeline.calibration.lifecycle import calibrate, open_calibrated, open_workspace
from trajecta.pipeline.calibration.replay import Replay, replay
from trajecta.pipeline.calibration.session import Workspace
from trajecta.pipeline.config.file import override, read_tables
from trajecta.pipeline.config.settings import CampaignSettings
from trajecta.pipeline.config.study import Study, read_all_observations
from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.console import Console
from trajecta.pipeline.core.errors import CampaignError, InputError
from trajecta.pipeline.forecast.scenarios import scenarios_of
from trajecta.pipeline.forecast.timeline import When
from trajecta.pipeline.methods import method_class
from trajecta.pipeline.observations import Observed
from trajecta.pipeline.results import status_text
from trajecta.pipeline.results.status import CampaignStatus, read_status
from trajecta.pipeline.store.reader import Store

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


class Campaign:
    """A simulator, its parameters, observations and a method, with a store to keep the runs in.

    The keywords are the campaign file's top-level keys, and its tables are dicts::

        Campaign(
            simulator={"function": run, "outputs": {"cases": "new"}, "times": range(30)},
            parameters={"rate": (0.1, 0.5)},
            observations={"cases": {"times": days, "values": counts, "kind": "new"}},
            store="outbreak.zarr",
        )

    Faults in the input raise `InputError`, and other reasons to stop `CampaignError`.
    """

    def __init__(self, *, directory: str | os.PathLike[str] = ".", **tables: Any) -> None:
        self.file: Path | None = None
        self.directory = Path(directory).absolute()
        """Where relative paths start."""
        self.settings = CampaignSettings.from_tables(tables)

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
    ) -> Self:
        """``overrides`` sets dotted keys, as ``{"method.runs": 400}``."""
        campaign = cls.__new__(cls)
        campaign.file, campaign.directory = Path(path), Path(path).absolute().parent
        with campaign._explained():
            tables = read_tables(campaign.file)
            override(tables, overrides or {})
            campaign.settings = CampaignSettings.from_tables(tables)
        return campaign

    @property
    def store(self) -> Path:
        """The store's path, whether or not it exists yet."""
        if self.settings.store:
            return self.directory / self.settings.store.expanduser()
        return self.directory / f"{self.file.stem if self.file else 'campaign'}.zarr"

    @cached_property
    def _study(self) -> Study:
        """The campaign with its files read and checked."""
        study = Study.of(self.settings, self.directory)
        method_class(self.settings.method.name).check(study)
        return study

    def observations(self) -> dict[str, Observed]:
        """Each series as read, with notes on how."""
        with self._explained():
            return read_all_observations(self.settings, self.directory)

    def data(self) -> pd.DataFrame:
        """The observations as read, in their own kind: ``output, time, date, value``."""
        return observation_table(self.observations(), self.settings)

    def check(self) -> checks.Check:
        """Validate everything, try one run twice and estimate the cost. Nothing is written."""
        with self._explained():
            scenarios_of(self._study)
            return checks.check(self._study, self.store)

    def run(
        self,
        client: Client | None = None,
        *,
        quiet: bool = False,
        retry_failed: bool = False,
        widen: bool = False,
    ) -> xr.DataTree:
        """Run or resume the campaign, and return its store.

        A given ``client`` takes the place of ``[cluster]``. With ``widen``, a store is accepted
        whose parameter ranges lie within the campaign's.
        """
        console = Console(quiet=quiet)
        with (
            self._explained(),
            open_workspace(
                self._study,
                self.store,
                console,
                client=client,
                widen=widen,
                retry_failed=retry_failed,
            ) as (workspace, runs),
        ):
            findings = calibrate(workspace, runs)
        status = self.status()
        console.say(status_text.summary(status))
        for text in findings["warnings"]:
            console.warn(text)
        console.say(status_text.next_steps(status, file=self.file))
        return Store(self.store).tree()

    def status(self) -> CampaignStatus:
        return read_status(self.store)

    def replay(self, run: int) -> Replay:
        """Do one stored run again on this machine, and compare."""
        with self._explained():
            workspace = self._reading()
            if (model := workspace.study.model) is None:
                raise InputError("simulator.runs: imported runs have no simulator to replay them.")
            return replay(workspace.runs, workspace.package(model), run)

    def predict(self, points: prediction.Points) -> pd.DataFrame:
        """The fitted emulator at some points: a file, or a table with a column per parameter."""
        with self._explained():
            return prediction.predict(self._reading(), points)

    def forecast(
        self,
        until: When | None = None,
        client: Client | None = None,
        *,
        quiet: bool = False,
        retry_failed: bool = False,
    ) -> xr.Dataset:
        """Project the calibrated campaign to a time or date, and give the ``forecast`` group."""
        from trajecta.pipeline.forecast.procedure import ForecastRequest, make_forecast
        from trajecta.pipeline.forecast.stored import Forecast

        console = Console(quiet=quiet)
        with self._explained():
            request = ForecastRequest.of(self._study, until)
            with open_calibrated(self._study, self.store, console, client=client) as workspace:
                forecast = make_forecast(workspace, request, retry_failed=retry_failed)
        console.say("\n".join(Forecast(forecast).sentences()))
        for text in forecast.attrs["warnings"]:
            console.warn(text)
        return forecast

    def score(self) -> pd.DataFrame:
        """The stored forecast and a naive one, against the data that has come since."""
        from trajecta.pipeline.forecast.backtest import score_stored
        from trajecta.pipeline.forecast.stored import Forecast

        with self._explained():
            return score_stored(self._study, Forecast.of(self._reading().store))

    def backtest(
        self, cutoffs: Sequence[When] = (), client: Client | None = None, *, quiet: bool = False
    ) -> pd.DataFrame:
        """The scores of the forecasts that the campaign would have made at earlier times."""
        from trajecta.pipeline.forecast.backtest import backtest, earlier_studies

        with self._explained():
            studies, console = earlier_studies(self._study, cutoffs), Console(quiet=quiet)
            with open_calibrated(self._study, self.store, console, client=client) as workspace:
                return backtest(workspace, studies)

    def _reading(self) -> Workspace:
        """A workspace that reads the store and takes no lock."""
        store = Store(self.store)
        return Workspace(adopt(self._study, store), store, store.runs(), Console(quiet=True))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """Give errors the campaign's own two classes, and the file's name if it is at fault."""
        try:
            yield
        except (InputError, ClusterInputError) as error:
            raise InputError(f"{self.file}: {error}" if self.file else str(error)) from None
        except ClusterError as error:
            raise CampaignError(str(error)) from None


def observation_table(observed: Mapping[str, Observed], settings: CampaignSettings) -> pd.DataFrame:
    clock = Clock(np.empty(0), settings.simulator.start)
    rows = [
        (name, time, clock.date_of(time), value)
        for name, each in observed.items()
        for time, value in zip(each.times, each.values, strict=True)
    ]
    return pd.DataFrame(rows, columns=["output", "time", "date", "value"])
