"""A campaign: everything that the command line does, from Python."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Required, Self, TypedDict, Unpack

import numpy as np
import pandas as pd

from trajecta.cluster import ClusterError, ClusterInputError
from trajecta.pipeline.calibration import checks, prediction
from trajecta.pipeline.calibration.context import CampaignView
from trajecta.pipeline.calibration.identity import adopt
from trajecta.pipeline.calibration.lifecycle import calibrate, open_calibrated, open_session
from trajecta.pipeline.calibration.method import method_class
from trajecta.pipeline.calibration.replay import Replay, replay
from trajecta.pipeline.config.file import override, read_tables
from trajecta.pipeline.config.settings import CampaignSettings
from trajecta.pipeline.config.study import Study, read_all_observations
from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.console import Console
from trajecta.pipeline.core.errors import CampaignError, InputError
from trajecta.pipeline.execution.sandbox import Package
from trajecta.pipeline.forecast.scenarios import scenarios_of
from trajecta.pipeline.forecast.timeline import When
from trajecta.pipeline.observations import Observed
from trajecta.pipeline.results import status_text
from trajecta.pipeline.results.status import CampaignStatus, read_status
from trajecta.pipeline.results.view import Results
from trajecta.pipeline.store.reader import Store

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


class CampaignTables(TypedDict, total=False):
    """The campaign file's top-level keys. docs/campaign-file.md has those of each table."""

    seed: int
    store: str | os.PathLike[str] | None
    constraints: Sequence[str]
    simulator: Required[Mapping[str, Any]]
    parameters: Mapping[str, Sequence[float] | Mapping[str, Any]]
    observations: Mapping[str, Mapping[str, Any]]
    targets: Mapping[str, Sequence[float] | Mapping[str, Any]]
    design: Mapping[str, Any]
    method: str | Mapping[str, Any]
    cluster: Mapping[str, Any]
    forecast: Mapping[str, Any]
    scenarios: Mapping[str, Mapping[str, Any] | Sequence[Mapping[str, Any]]]


class Campaign:
    """A simulator, its parameters, observations and a method, with a store to keep the runs in.

    The keywords are the campaign file's top-level keys, and its tables are dicts::

        Campaign(
            simulator={"function": run, "outputs": {"cases": "new"}, "times": range(30)},
            parameters={"rate": (0.1, 0.5)},
            observations={"cases": {"times": days, "values": counts, "kind": "new"}},
            store="outbreak.zarr",
        )

    Args:
        directory: Where relative paths start.
        tables: The keys of `CampaignTables`.

    Faults in the input raise `InputError`, and other reasons to stop `CampaignError`.
    """

    def __init__(
        self, *, directory: str | os.PathLike[str] = ".", **tables: Unpack[CampaignTables]
    ) -> None:
        self.file: Path | None = None
        self.directory = Path(directory).absolute()
        self.settings = CampaignSettings.from_tables(tables)

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
    ) -> Self:
        """The campaign in the file at ``path``. ``overrides`` is as ``{"method.runs": 400}``."""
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
        """Each series by output, as read: ``times`` and ``values`` (n,), and notes on how."""
        with self._explained():
            return read_all_observations(self.settings, self.directory)

    def data(self) -> pd.DataFrame:
        """The observations as read, in their own kind: ``output, time, date, value``."""
        return observation_table(self.observations(), self.settings)

    def check(self) -> checks.Check:
        """Validate everything, try one run twice and estimate the cost. Nothing is written.

        Returns:
            ``lines`` and ``warnings`` to print, and the trial's ``run_seconds``.
        """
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
        """Run or resume the campaign.

        Args:
            client: A Dask client, in place of ``[cluster]``.
            quiet: Print only warnings.
            retry_failed: Do failed runs again.
            widen: Accept a store whose parameter ranges lie within the campaign's.

        Returns:
            The whole store, read lazily. Its ``runs`` has each output as ``(run, time)``.
        """
        console = Console(quiet=quiet)
        with (
            self._explained(),
            open_session(
                self._study,
                self.store,
                console,
                client=client,
                widen=widen,
                retry_failed=retry_failed,
            ) as (session, runs),
        ):
            findings = calibrate(session, runs)
        status = self.status()
        console.say(status_text.summary(status))
        for text in findings["warnings"]:
            console.warn(text)
        console.say(status_text.next_steps(status, file=self.file))
        return Store(self.store).tree()

    def status(self) -> CampaignStatus:
        """How the campaign stands, as `read_status` gives it."""
        return read_status(self.store)

    def replay(self, run: int) -> Replay:
        """Do the stored ``run`` of that number again. Gives ``identical`` and a ``verdict``."""
        with self._explained():
            view = self._reading()
            if (model := view.study.model) is None:
                raise InputError("simulator.runs: imported runs have no simulator to replay them.")
            return replay(view.runs, Package.under(self.settings.cluster, model), run)

    def predict(self, points: prediction.Points) -> pd.DataFrame:
        """The fitted emulator at ``points``: a file, or a table with a column per parameter.

        Returns:
            Rows of ``point, output, time, statistic, value``, with a 90% ``low`` and ``high``.
        """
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
        """Project the calibrated campaign. ``client``, ``quiet`` and ``retry_failed`` are `run`'s.

        Args:
            until: The last time or date. By default, as ``[forecast]`` says.

        Returns:
            The ``forecast`` group, with each output as ``(scenario, sample, time)``.
        """
        from trajecta.pipeline.forecast.procedure import ForecastRequest, make_forecast
        from trajecta.pipeline.forecast.stored import Forecast

        console = Console(quiet=quiet)
        with self._explained():
            request = ForecastRequest.of(self._study, until)
            with open_calibrated(self._study, self.store, console, client=client) as session:
                forecast = make_forecast(session, request, retry_failed=retry_failed)
        console.say("\n".join(Forecast(forecast).sentences()))
        for text in forecast.attrs["warnings"]:
            console.warn(text)
        return forecast

    def score(self) -> pd.DataFrame:
        """The stored forecast and a naive one against later data, in rows as `backtest` has."""
        from trajecta.pipeline.forecast.backtest import score_stored
        from trajecta.pipeline.forecast.stored import Forecast

        with self._explained():
            return score_stored(self._study, Forecast.of(Results(self._reading().store.path)))

    def backtest(
        self, cutoffs: Sequence[When] = (), client: Client | None = None, *, quiet: bool = False
    ) -> pd.DataFrame:
        """Score the forecasts that earlier data would have given. ``client``, ``quiet``: see `run`.

        Args:
            cutoffs: The last times or dates of the data. By default, as ``[forecast]`` says.

        Returns:
            A row for each cut-off, output, period and model, with its ``wis`` and coverage.
        """
        from trajecta.pipeline.forecast.backtest import backtest, earlier_studies

        with self._explained():
            studies, console = earlier_studies(self._study, cutoffs), Console(quiet=quiet)
            with open_calibrated(self._study, self.store, console, client=client) as session:
                return backtest(session, studies)

    def _reading(self) -> CampaignView:
        """The store as it is, with no lock taken."""
        store = Store(self.store)
        return CampaignView(adopt(self._study, store), store, store.runs(), Console(quiet=True))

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
