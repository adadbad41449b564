"""Joining an observed series to the simulator's times, and converting it to the output's kind."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from trajecta.pipeline.core.clock import Clock
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.observations.observed import Observed, rises_and_falls, when, whens, within
from trajecta.pipeline.observations.series import Array, Kind, Series, period_edges
from trajecta.pipeline.observations.settings import ObservationSettings

# A series that opens below this share of its peak is taken to have caught the outbreak's beginning.
_QUIET_START = 0.05


@dataclass
class _Join:
    """What the steps of one alignment share. ``edges`` bound the simulator's periods."""

    key: str
    settings: ObservationSettings
    clock: Clock
    edges: Array
    cumulative: bool
    warnings: list[str] = field(default_factory=list)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.key}: {message}")

    def warn(self, message: str) -> None:
        self.warnings.append(f"{self.key}: {message}")

    def is_known(self, times: Array) -> NDArray[np.bool_]:
        """Whether a run's running total is known at each time. Before it began, that is zero."""
        origin = float(self.edges[0])
        return np.isin(times, self.edges) | ((times < origin) & (origin <= 0))

    def shared(self, times: Array, *, needed: int) -> NDArray[np.bool_]:
        """Which of the data's times can be compared: those that the simulator has too."""
        if self.settings.interpolate:
            return (times >= float(self.edges[0])) | self.is_known(times)
        shared = self.is_known(times)
        spanned = int(np.sum((self.edges >= times[0]) & (self.edges <= times[-1])))
        if shared.sum() < max(needed, min(spanned, len(times)) / 2) and not shared.all():
            raise self.unmet(times[~shared])
        return shared

    def unmet(self, times: Array) -> InputError:
        return self.error(
            f"the data has {whens(times, self.clock)}, but runs are recorded at "
            f"{whens(self.edges[1:], self.clock)}. Give simulator.times the data's times (a step "
            f"of 1 fits any dates), or set {self.key}.interpolate = true."
        )


def align(
    observed: Observed, settings: ObservationSettings, *, output_kind: Kind, clock: Clock
) -> Series:
    """The series as compared: in the output's kind, over the coarser of the two sets of periods.

    With ``noise``, whose errors are independent, a cumulative output is compared period by period.
    """
    totals = settings.noise == "binomial" and settings.kind == "cumulative"
    if settings.noise == "binomial":
        # A share is what it is at its time, whatever it is a share of.
        output_kind, settings = "level", settings.model_copy(update={"kind": None})
    compared: Kind = "new" if settings.noise and output_kind == "cumulative" else output_kind
    edges = period_edges(clock.times, output_kind)
    join = _Join(
        f"observations.{observed.name}", settings, clock, edges, output_kind == "cumulative"
    )
    if totals:
        join.warn(
            "binomial noise takes each row as a sample of its own, which running totals are not. "
            "Give each period's positives and tests."
        )
    kind = _kind(observed, output_kind, join)
    at = _requested_times(join)
    data = _in_range(observed, at, join, summed=(kind, compared) == ("new", "cumulative"))
    _warn_of_week_numbers(data, join)
    if settings.before and (kind, compared) != ("new", "cumulative"):
        join.warn("before has no effect, since no new counts are added up for a cumulative output.")
    gaps = np.empty((0, 3))
    if compared == "new":
        times, values, starts = _period_counts(data, kind, at, join)
    elif kind == "new":
        times, values, starts, gaps = _running_total(data, at, join)
    else:
        times, values, starts = _points(data, at, join)
    keep = np.ones(len(times), dtype=bool) if at is None else _at(times, at, observed, join)
    if output_kind != "level" and (negative := keep & (values < 0)).any():
        keep &= ~negative
        join.warn(
            f"corrections leave a negative count at {whens(times[negative], clock)}, which is not "
            "compared."
        )
    if not keep.any():
        raise join.error(
            "no whole period of the data lies within the simulated times, so nothing can be "
            "compared. Check simulator.times and simulator.start."
        )
    return Series(
        observed.name,
        compared,
        times[keep],
        values[keep],
        starts[keep],
        output_kind,
        np.array(clock.times, dtype=float),
        gaps[gaps[:, 1] <= times[keep][-1]],
        settings.fraction,
        settings.delay,
        tuple(join.warnings),
    )


def _kind(observed: Observed, output_kind: Kind, join: _Join) -> Kind:
    """The series' kind. If none is given it is the output's, where the values allow that."""
    given = join.settings.kind
    if given is None:
        if output_kind == "level":
            return "level"
        kind: Kind = "new" if rises_and_falls(observed.values) else output_kind
        if len(observed.values) > 2 and (kind != output_kind or kind != observed.kind):
            join.warn(
                f'kind is not given, and the series is taken as "{kind}". Set {join.key}.kind = '
                '"new" or "cumulative" to be sure.'
            )
        return kind
    if (given == "level") != (output_kind == "level"):
        raise InputError(
            f'{join.key}.kind: a "{given}" series cannot be compared with an output of kind '
            f'"{output_kind}": a level is how many there are at a time, and the other kinds count '
            "events. Correct kind, or name the table after another output."
        )
    return given


def _requested_times(join: _Join) -> Array | None:
    settings, clock, key = join.settings, join.clock, f"{join.key}.at"
    if settings.at is None:
        return None
    at = np.unique([round(clock.time_of(moment, key=key), 9) for moment in settings.at])
    at = at[within(at, settings.since, settings.until, clock, key=join.key)]
    if not len(at):
        raise InputError(f"{key}: since and until leave none of these times.")
    if (outside := (at < join.edges[1]) | (at > join.edges[-1])).any():
        raise InputError(
            f"{key}: {whens(at[outside], clock)} would be outside the simulated times, "
            f"{_span(join)}. Change at, or extend simulator.times."
        )
    if not settings.interpolate and (unmet := ~np.isin(at, join.edges)).any():
        raise join.unmet(at[unmet])
    return at


def _span(join: _Join) -> str:
    return f"{when(join.edges[1], join.clock)} to {when(join.edges[-1], join.clock)}"


def _in_range(observed: Observed, at: Array | None, join: _Join, *, summed: bool) -> Observed:
    """The data that the campaign asks for, which must lie within the simulated times."""
    settings, clock, edges, times = join.settings, join.clock, join.edges, observed.times
    keep = within(times, settings.since, settings.until, clock, key=join.key)
    if at is not None:
        keep &= times <= at[-1]
    elif (late := keep & (times > edges[-1])).any():
        raise join.error(
            f"the data runs to time {when(times[late][-1], clock)}, outside the simulated times, "
            f"{_span(join)}. Extend simulator.times, or set {join.key}.until = {edges[-1]:.10g}, "
            "or list the times to compare in at."
        )
    else:
        # Days that lead up to a weekly model's first time are not outside it.
        lead = edges[2] - edges[1] if len(edges) > 2 and not summed else np.inf
        earliest = max(min(edges[1], 0.0), edges[1] - lead)
        if (early := keep & (times < earliest)).any():
            raise join.error(
                f"the data begins at time {when(times[early][0], clock)}, outside the simulated "
                f"times, {_span(join)}. Start the simulation earlier (simulator.start and "
                f"simulator.times), or set {join.key}.since = {edges[1]:.10g}."
            )
    if not keep.any():
        raise join.error(
            f"the data runs from time {when(times[0], clock)} to {when(times[-1], clock)}, and at, "
            "since and until leave none of it. Check them, and simulator.start."
        )
    starts = observed.starts[keep]
    if np.isnan(starts[0]):  # a lone count is taken to be of the simulator's own period
        starts[0] = edges[max(np.searchsorted(edges, times[keep][0]) - 1, 0)]
    return replace(observed, times=times[keep], values=observed.values[keep], starts=starts)


def _warn_of_week_numbers(data: Observed, join: _Join) -> None:
    consecutive = len(data.times) > 1 and np.diff(data.times).min() == 1
    longer = join.edges[-1] >= 5 * data.times[-1] and join.settings.until is None
    in_days = longer or join.clock.start is not None or (np.diff(join.edges[1:]) == 7).any()
    if "week" in data.time_name.lower() and consecutive and in_days and not join.settings.time_unit:
        join.warn(
            f"the times are week numbers, and are taken as simulator time. If the simulator counts "
            f"days, set {join.key}.time_unit = 7; if it counts weeks, time_unit = 1."
        )


def _points(data: Observed, at: Array | None, join: _Join) -> tuple[Array, Array, Array]:
    """A level against a level, or a total against a total, at the times that both have."""
    keep = np.ones(len(data.times), dtype=bool)
    if at is None:
        keep = join.shared(data.times, needed=1) & (data.times >= join.edges[1])
        _warn_of_unused(data.times, keep, join)
    return data.times[keep], data.values[keep], np.full(keep.sum(), -np.inf)


def _warn_of_unused(times: Array, used: NDArray[np.bool_], join: _Join) -> None:
    if not used.all():
        join.warn(
            f"{used.sum():,} of the {len(times):,} values are compared; runs are not recorded at "
            f"{whens(times[~used], join.clock)}. To use them all, add those to simulator.times."
        )


def _period_counts(
    data: Observed, kind: Kind, at: Array | None, join: _Join
) -> tuple[Array, Array, Array]:
    """Counts over the shortest periods that the data and the simulator can both make up."""
    times, counts, starts = data.times, data.values, data.starts
    if kind == "cumulative":
        # The first total is a period's count only if that period reaches back to the beginning.
        whole = starts[0] <= max(join.edges[0], 0) and join.edges[0] <= 0
        # A cumulative output has counted since the beginning too.
        whole = (whole or join.cumulative) and not join.settings.since
        starts, counts = np.append(join.edges[0], times[:-1]), np.diff(counts, prepend=0.0)
        if not (whole and times[0] > max(join.edges[0], 0)):
            times, counts, starts = times[1:], counts[1:], starts[1:]
        if not len(times):
            return times, counts, starts
    bounds = np.union1d(starts, times)
    edges = bounds[join.shared(bounds, needed=2)]
    edges = edges[max(np.searchsorted(edges, join.edges[0], side="right") - 1, 0) :]
    if join.cumulative and at is not None:  # The totals at those times, as what each adds.
        edges = np.append(edges[:1], np.intersect1d(edges[1:], at))
    # Each count goes to the period that its end is in, and must cover that period with the others.
    period = np.searchsorted(edges, times)
    sums, covered = (
        np.bincount(period, weights, minlength=len(edges) + 1)[1 : len(edges)]
        for weights in (counts, times - starts)
    )
    complete = np.isclose(covered, np.diff(edges), rtol=0, atol=1e-6)
    used = np.concatenate([[False], complete, [False]])[period]
    if (unused := ~used & (times > join.edges[0])).any() and join.settings.at is None:
        join.warn(
            f"the counts at {whens(times[unused], join.clock)} are not compared, since they make "
            "up only part of one of the simulator's periods."
        )
    return edges[1:][complete], sums[complete].astype(float), edges[:-1][complete]


def _running_total(
    data: Observed, at: Array | None, join: _Join
) -> tuple[Array, Array, Array, Array]:
    """New counts added up, for a cumulative output."""
    times, counts, starts = data.times, data.values, data.starts
    begin = _beginning(data, join)
    later = times > begin
    times, counts, starts = times[later], counts[later], starts[later]
    if not len(times):
        return times, counts, starts, np.empty((0, 3))
    previous = np.append(max(begin, starts[0]) if np.isinf(begin) else begin, times[:-1])
    rates = np.maximum(counts, 0) / (times - starts)
    estimates = (starts - previous) * (np.append(rates[0], rates[:-1]) + rates) / 2
    gaps = np.column_stack([previous, starts, estimates])[starts > previous]
    if len(gaps):
        join.warn(
            f"there is a gap in the new counts after {whens(gaps[:, 0], join.clock)}, so later "
            f"cumulative values are not known exactly. The gaps are filled from their neighbours "
            f"({gaps[:, 2].sum():.6g} in all), in the data and in every run alike, so that no run "
            "is judged on them."
        )
    keep = np.ones(len(times), dtype=bool)
    if at is None:
        keep = join.shared(times, needed=1) & (times >= join.edges[1])
    totals = np.cumsum(counts + estimates)
    return times[keep], totals[keep], np.full(keep.sum(), begin), gaps


def _beginning(data: Observed, join: _Join) -> float:
    """The time from which data and runs are both added up: -inf if nothing came before the data."""
    first, before, clock = data.starts[0], join.settings.before, join.clock
    outset = min(join.edges[1], 0.0)
    if first < outset or (first == outset and before != "unknown"):
        if (prior := data.values[data.times < outset].sum()) > 0:
            join.warn(
                f"the totals include {prior:.10g} counted before the simulation starts. To leave "
                f"them out, set {join.key}.since = 0."
            )
        return -np.inf
    rates = data.values / (data.times - data.starts)
    quiet = rates[:3].mean() <= _QUIET_START * rates.max() and join.settings.since is None
    opening = (
        f"the new counts begin at time {when(data.times[0], clock)}, after the simulation does"
    )
    if before == "zero" or (before is None and quiet):
        if before is None:
            join.warn(
                f"{opening}. They begin low, so nothing is taken to have come earlier. Set "
                f'{join.key}.before = "zero" to confirm that, or "unknown" to count runs from then '
                "too."
            )
        return -np.inf
    bounds = np.union1d(data.starts, data.times)
    begin = float(bounds[np.argmax(join.is_known(bounds) | join.settings.interpolate)])
    if before is None:
        join.warn(
            f"{opening}, so data and runs are both added up from time {when(begin, clock)}. Set "
            f'{join.key}.before = "unknown" to confirm that, or "zero" if nothing came earlier.'
        )
    return begin


def _at(times: Array, at: Array, observed: Observed, join: _Join) -> NDArray[np.bool_]:
    """Which of ``times`` were asked for. One that the data never reaches is a mistake."""
    lacking = at[~np.isin(at, times)]
    absent = lacking[~np.isin(lacking, np.append(observed.times, observed.missing))]
    if len(absent) or len(lacking) == len(at):
        raise InputError(
            f"{join.key}.at: the data has no value to compare at "
            f"{whens(absent if len(absent) else lacking, join.clock)}. It has "
            f"{whens(observed.times, join.clock)}, up to {when(observed.times[-1], join.clock)}. "
            "Change at, or check simulator.start."
        )
    if len(lacking):
        join.warn(
            f"at asks for {whens(lacking, join.clock)}, where the data is incomplete; that is not "
            "compared."
        )
    return np.isin(times, at)
