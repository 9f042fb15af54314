"""What the periods say together: biases, drifts, frozen meters and spikes, and whether the sigmas hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis._thresholds import chi_square_threshold, normal_threshold
from plantrec.diagnosis.algebra._fit import VANISHED, Columns, each_row
from plantrec.diagnosis.faults._trends import Timeline, Trend, find_trends
from plantrec.measurements._periods import Periods
from plantrec.measurements._rows import frozen_runs
from plantrec.model._parts import Part
from plantrec.reconciliation.faults._judgement import Judgement
from plantrec.reconciliation.results._plain import Record, number
from plantrec.solvers._linearised import Linearised

FEWEST_PERIODS = 8
_UNDERSTATED = 1.5  # the factor from which the sigmas are called too small
_WIDENS_THRESHOLDS = 1.2  # and from which the search allows for it
_CLEARLY_CALMER = 0.9  # of the factor: a lower one is worth another search
_FEWEST_CHECKS = 30  # over all periods, to say anything of the sigmas
_CALMEST = 0.4  # the quantile of the meters that is asked
_SCATTER_OF_THE_FACTOR = 1.5  # over the root of the number of checks, on clean data
# A shut line breaks its bound a little now and then, and always to one side. Summed, that would be a lasting bias.
_PLAIN_BREACH = 5.0  # standard deviations
_COLUMNS_KEPT = 32


@dataclass(frozen=True, eq=False)
class Clue:
    """The evidence of some periods, a row each. `rows` are their places in `columns`."""

    periods: Indices
    rows: Indices
    pull: Floats
    precision: Floats
    dof: Indices
    columns: Columns

    def within(self, first: int, count: int) -> "Clue":
        """For so many periods from the first on, which are then counted from 0."""
        kept = (self.periods >= first) & (self.periods < first + count)
        periods = self.periods[kept] - first
        return Clue(periods, self.rows[kept], self.pull[kept], self.precision[kept], self.dof[kept], self.columns)

    def at(self, periods: Indices) -> "Clue":
        """With its periods numbered as these say."""
        return replace(self, periods=periods[self.periods])


def lasting_evidence(judgement: Judgement) -> Linearised:
    """The basis; with its bounds only if they are plainly broken."""
    basis, (tested, _) = judgement.screening.basis, judgement.tested
    return tested if tested is not basis and judgement.weighed.breach[0] > _PLAIN_BREACH else basis


def clue_of(linearised: Linearised, periods: Indices, solved: Flags) -> Clue:
    """Of those of its rows that are solved, which are these lone periods."""
    rows = np.flatnonzero(solved)
    fit = linearised.fit
    meters = linearised.window.readings.shape[2]
    precision = each_row(fit.precision, rows)[:, :meters]
    dof = each_row(fit.dof, rows)
    return Clue(periods[rows], rows, linearised.pull[rows, :meters], precision, dof, fit.kept())


@dataclass(frozen=True, eq=False)
class Reach:
    """How many meters and parts the whole plant has. The thresholds allow for them, as they do for the periods."""

    meters: int
    parts: int


class History:
    """Of one part of the plant. The periods are taken to be in order, and equally far apart."""

    def __init__(self, part: Part, periods: Periods, clues: Sequence[Clue], reach: Reach) -> None:
        self._periods = periods
        self._clues = clues
        self._reach = reach
        whole = part.whole
        self._tags = [whole.tags[meter] for meter in part.meters]
        self._leaks = whole.leaks[part.meters]
        stocks = whole.stocks
        nothing = np.zeros(len(part.meters), dtype=bool)
        self._stocks = stocks.meters[part.meters] if stocks else nothing
        self._carried = part.meters >= stocks.carried[0] if stocks else nothing
        self._stated = np.array(
            [whole.equations.inventory.meters[tag].value is not None for tag in self._tags], dtype=bool
        )
        self._column = lru_cache(_COLUMNS_KEPT)(self._column_of)

    @property
    def factor(self) -> float | None:
        """By which the sigmas look too small, if they do."""
        return self._found[1]

    def records(self) -> list[tuple[tuple[bool, float], Record]]:
        """The faults over time, each with the key that puts the lasting ones first, and the plainest first."""
        return [((trend.kind == "spike", -trend.gain), self._record(trend)) for trend in self._found[0]]

    def lasting(self) -> Floats:
        """(periods, meters): the largest size that a lasting fault has, if it is on that meter; or 0."""
        sizes = np.zeros(self._periods.readings.shape)
        for trend in self._found[0]:
            if trend.kind in ("bias", "drift"):
                alike, ratios = self._alike(trend)
                possible = np.isin(alike, self._group(trend)[0])
                sizes[trend.first : trend.last + 1, alike] += np.abs(ratios * trend.size) * possible
        return sizes

    @cached_property
    def _evidence(self) -> tuple[Floats, Floats, int]:
        """Each period's pull and precision, and the number of checks in all."""
        pull, precision = np.zeros((2, *self._periods.readings.shape))
        for clue in self._clues:
            pull[clue.periods], precision[clue.periods] = clue.pull, clue.precision
        return pull, precision, sum(int(clue.dof.sum()) for clue in self._clues)

    def _column_of(self, meter: int) -> Floats:
        column = np.zeros(self._periods.readings.shape)
        meters = len(self._tags)
        for clue in self._clues:
            column[clue.periods] = clue.columns.columns(clue.rows, np.full(len(clue.rows), meter))[:, :meters]
        return column

    @cached_property
    def _found(self) -> tuple[list[Trend], float | None]:
        if len(self._periods.labels) < FEWEST_PERIODS:
            return [], None
        frozen = self._frozen()
        checks = self._evidence[2]
        if not checks:
            return frozen, None
        trends, factor = self._trends(frozen, judges_sigmas=checks >= _FEWEST_CHECKS)
        # One wrong stock spoils two periods, which only their joint solve can tell from two spikes in the flows.
        spoiled = {each.first for each in trends if each.kind == "spike" and self._stocks[self._alike(each)[0]].any()}
        trends = [each for each in trends if each.kind != "spike" or each.first not in spoiled]
        by_chance = 1 + normal_threshold(self._reach.parts, 0.01) * _SCATTER_OF_THE_FACTOR / np.sqrt(checks)
        too_small = factor > max(_UNDERSTATED, by_chance * (self._reach.parts > 1))
        return [*frozen, *trends], factor if too_small else None

    def _trends(self, frozen: list[Trend], *, judges_sigmas: bool) -> tuple[list[Trend], float]:
        """With the factor of the sigmas. Spikes raise that, so it is taken again once they are out."""
        lag = 2 if self._stocks.any() else 1  # two periods in a row share the error of a gauge
        factor = _sigma_factor(self._timeline(frozen), lag) if judges_sigmas else 1.0
        while True:
            timeline = self._timeline(frozen)
            if factor <= _WIDENS_THRESHOLDS:
                return find_trends(timeline, self._reach.meters), factor
            trends = find_trends(timeline, self._reach.meters, factor)
            calmer = _sigma_factor(timeline, lag)
            if calmer > _CLEARLY_CALMER * factor:
                return trends, min(factor, calmer)
            factor = calmer

    def _timeline(self, frozen: list[Trend]) -> Timeline:
        """Without the readings of these frozen meters."""
        pull, precision, _ = self._evidence
        timeline = Timeline(pull, precision, self._column, self._leaks)
        for run in frozen:
            for period in range(run.first, run.last + 1):
                timeline.take_out(timeline.spike(period, run.meter))
        return timeline

    def _frozen(self) -> list[Trend]:
        readings = np.where(self._periods.sigma > 0, self._periods.readings, np.nan)
        readings[:, self._stated & (readings == readings[0]).all(axis=0)] = np.nan  # a stated value is not a frozen one
        readings[:, self._carried] = np.nan
        return [
            Trend(meter, "frozen", first, last, np.nan, np.nan, np.inf) for meter, first, last in frozen_runs(readings)
        ]

    def _record(self, trend: Trend) -> Record:
        """The size is that on the first meter of the group, for which it is smallest."""
        group, ratio = self._group(trend)
        labels = self._periods.labels
        leak = self._leaks[group[0]]
        read = np.isfinite(self._periods.readings[trend.first : trend.last + 1, trend.meter])
        return {
            "meters": [self._tags[meter] for meter in group],
            "kind": "leak" if leak and trend.kind == "bias" else trend.kind,
            "began": labels[trend.first + int(read.argmax())],
            "ended": None if trend.last == len(labels) - 1 else labels[trend.last],
            "size": number((-ratio if leak else ratio) * trend.size),
            "sigma": number(abs(ratio) * trend.sigma),
        }

    def _alike(self, trend: Trend) -> tuple[Indices, Floats]:
        """The meters that look alike over the trend's periods, and each one's fault for a unit fault on its own."""
        span = slice(trend.first, trend.last + 1)
        column = self._column(trend.meter)[span].sum(axis=0)
        precision = self._evidence[1][span].sum(axis=0)
        parallel = column**2 >= (1 - 10 * VANISHED) * precision * precision[trend.meter]
        alike = np.union1d(np.flatnonzero(parallel & (precision > 0)), [trend.meter])
        return alike, column[alike] / precision[alike]

    def _group(self, trend: Trend) -> tuple[list[int], float]:
        """Those that could have the fault, and the first one's ratio."""
        if trend.kind == "frozen":
            return [trend.meter], 1.0
        alike, ratios = self._alike(trend)
        possible = ~self._leaks[alike] | (ratios * trend.size < 0) | (alike == trend.meter)
        for excused in (self._carried, self._stocks):  # a stock's lasting bias cancels between opening and closing
            rest = possible & ~excused[alike]
            if rest.any():
                possible = rest
        alike, ratios = alike[possible], ratios[possible]
        order = np.argsort(np.round(np.log(np.abs(ratios) / self._periods.sigma[trend.last, alike]), 6), kind="stable")
        return alike[order].tolist(), float(ratios[order[0]])


def _sigma_factor(timeline: Timeline, lag: int) -> float:
    """From how the statistics change over `lag` periods, which a lasting fault hardly touches.

    The calmest meters are asked, since a noisy or spiking one disturbs only its neighbours.
    """
    scores = np.where(timeline.variances > 0, timeline.pulls / np.sqrt(timeline.variances), np.nan)
    changes = np.abs(scores[lag:] - scores[:-lag]) / np.sqrt(2 * chi_square_threshold(1, 0.5))
    counted = np.isfinite(changes).sum(axis=0) >= FEWEST_PERIODS - lag
    return float(np.quantile(np.nanmedian(changes[:, counted], axis=0), _CALMEST)) if counted.any() else 1.0
