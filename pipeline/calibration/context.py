"""All that a method may touch: runs and results, and neither the cluster nor the dashboard."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from threadpoolctl import threadpool_limits

from trajecta.pipeline.calibration.summary import Map, is_small, write_summary
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.console import Console
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import Seeds, Status
from trajecta.pipeline.core.seeds import FreshSeeds
from trajecta.pipeline.matching.matches import Matching
from trajecta.pipeline.results.basis import Basis
from trajecta.pipeline.store.reader import Store
from trajecta.pipeline.store.table import RunTable
from trajecta.pipeline.store.writer import StoreWriter

if TYPE_CHECKING:
    import xarray as xr

Item = TypeVar("Item")
Result = TypeVar("Result")


class CampaignView:
    """A campaign that can only be read, which is how ``predict`` works beside a live driver.

    Attributes:
        study: The checked campaign.
        store: Its groups, by ``load``, ``open`` and ``attributes``.
        runs: Its runs: ``x`` (n, d), ``seed`` and ``status`` (n,), and ``trajectories``.
        say: Prints a line of progress.
        warn: Gives a warning now, which the store keeps too. Closing ones belong in `Findings`.
    """

    def __init__(self, study: Study, store: Store, runs: RunTable, console: Console) -> None:
        self.study, self.store, self.runs = study, store, runs
        self.say, self.warn = console.say, console.warn

    @cached_property
    def matching(self) -> Matching:
        """Each run's distances from the data, kept up to date by the driver."""
        matching = Matching(self.study.comparison, self.runs, self.study.space)
        matching.update(self.runs.having(Status.DONE))
        return matching

    def basis(self) -> Basis:
        """What results made now would rest on."""
        study = self.study
        return Basis.of(study.settings.recorded(), study.comparison, self.runs.count(Status.DONE))

    def compute(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """``function`` of each of ``items``, for work that is not worth a wait in a queue."""
        with threadpool_limits(1):  # The matrices are small, and threads only get in the way.
            return [function(item) for item in items]

    def writable(self) -> MethodContext:
        """This campaign with the means to add to it. Raises InputError if it has none."""
        raise InputError(
            f"{self.store.path} does not hold up-to-date results for this campaign. "
            "Do trajecta run first."
        )


class MethodContext(CampaignView):
    """A `CampaignView` that also gives seeds, saves results and computes on the workers."""

    def __init__(
        self,
        study: Study,
        writer: StoreWriter,
        runs: RunTable,
        console: Console,
        *,
        groups: Collection[str],
        on_workers: Map,
        has_workers: Callable[[], bool],
    ) -> None:
        super().__init__(study, Store(writer.path), runs, console)
        self._writer, self._groups = writer, groups
        self._on_workers, self._has_workers = on_workers, has_workers
        self._seeds = FreshSeeds(study.settings.seed, runs.seed)

    def writable(self) -> MethodContext:
        """Itself."""
        return self

    def fresh_seeds(self, count: int) -> Seeds:
        """Seeds ``(count,)`` that no run has had, and that will not be given again."""
        return self._seeds.take(count)

    def common_seeds(self, count: int) -> Seeds:
        """The campaign's first seeds ``(count,)``, always the same."""
        return self._seeds.first(count)

    def summary(self) -> xr.Dataset:
        """The ``summary`` group, brought up to date and read lazily."""
        here = is_small(self.runs) and not self._has_workers()
        levels = list(self.study.settings.method.quantiles)
        write_summary(self._writer, self.runs, levels, None if here else self._on_workers)
        return self.store.open("summary")

    def save(self, group: str, dataset: xr.Dataset) -> None:
        """Replace a ``group`` with a ``dataset`` in one step. Attributes must be plain JSON."""
        self._writer.save(self._declared(group), dataset, basis=self.basis())

    def remove(self, group: str) -> None:
        """Drop a ``group`` that no longer holds, if it is there."""
        self._writer.remove(self._declared(group))

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], *, name: str
    ) -> Iterator[tuple[int, Result]]:
        """``function`` of each of ``items`` on the workers, as tasks of that ``name``.

        Gives (index, result) as each comes back.
        """
        results: Iterator[tuple[int, Any]] = self._on_workers(function, items, name)
        return results

    def compute(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """``function`` of each of ``items``, on the workers if they are there already."""
        if not self._has_workers() or len(items) < 2:
            return super().compute(function, items)
        results = dict(self.map(function, items, name="emulate"))
        return [results[index] for index in range(len(items))]

    def _declared(self, group: str) -> str:
        if group.partition("/")[0] not in self._groups:
            raise ValueError(f'"{group}" is not among the method\'s GROUPS. Declare it there.')
        return group
