"""What the periods say together: biases, drifts, frozen meters and spikes, and whether the sigmas hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plantrec._arrays import Floats, Indices
from plantrec.diagnosis._elimination import Evidence
from plantrec.diagnosis._thresholds import chi_square_threshold
from plantrec.diagnosis.faults._trends import Timeline, Trend, find_trends
from plantrec.measurements._periods import Period
from plantrec.measurements._rows import frozen_runs
from plantrec.model._inventory import Inventory
from plantrec.reconciliation._plain import Record, number

_FEWEST_PERIODS = 8
_UNDERSTATED = 1.5


@dataclass(frozen=True, eq=False)
class Clue:
    """One period's evidence, over the `meters` in use."""

    meters: Indices
    precision: Floats
    pull: Floats
    dof: int


class History:
    """Gathers each period's evidence. The periods are taken to be in order, and equally far apart.

    `stocks` are the meters of tanks' stocks, and `carried` those among them that repeat the last period's reading.
    """

    def __init__(
        self, inventory: Inventory, periods: Sequence[Period], stocks: Sequence[int] = (), carried: Sequence[int] = ()
    ) -> None:
        self._stocks, self._carried = list(stocks), list(carried)
        self._inventory, self._periods, count = inventory, periods, len(inventory.meters)
        self._pulls = np.zeros((len(periods), count))
        self._precisions = [np.zeros((count, count))] * len(periods) if len(periods) >= _FEWEST_PERIODS else []
        self._last: tuple[object, Floats] = None, np.zeros(0)
        self._dofs = np.zeros(len(periods), dtype=int)

    def add(self, index: int, clue: Clue) -> None:
        if len(self._periods) < _FEWEST_PERIODS:
            return
        # It is most often the same as the last period's, and is then kept once.
        if self._last[0] != (key := (clue.meters.tobytes(), clue.precision.tobytes())):
            self._last = key, np.zeros(self._precisions[0].shape)
            self._last[1][np.ix_(clue.meters, clue.meters)] = clue.precision
        self._precisions[index], self._pulls[index, clue.meters] = self._last[1], clue.pull
        self._dofs[index] = clue.dof

    def findings(self) -> tuple[list[Record], float | None]:
        """The faults over time, lasting ones first; and the factor by which the sigmas look too small, if they do."""
        trends, factor = self._trends
        return [self._record(trend) for trend in trends], factor

    def lasting(self) -> Floats:
        """(periods, meters): the largest size that a lasting fault has, if it is on that meter; or 0."""
        sizes = np.zeros(self._pulls.shape)
        for trend in (each for each in self._trends[0] if each.kind in ("bias", "drift")):
            (alike, ratios), group = self._alike(trend), self._group(trend)[0]
            sizes[trend.first : trend.last + 1, alike] += np.abs(ratios * trend.size) * np.isin(alike, group)
        return sizes

    @cached_property
    def _trends(self) -> tuple[list[Trend], float | None]:
        if len(self._periods) < _FEWEST_PERIODS:
            return [], None
        given = np.array([meter.value is not None for meter in self._inventory.meters.values()], dtype=bool)
        readings = np.array([np.where(period.measured, period.centre, np.nan) for period in self._periods])
        readings[:, given & (readings == readings[0]).all(axis=0)] = np.nan  # a stated value is not a frozen one
        readings[:, self._carried] = np.nan
        frozen = [
            Trend(meter, "frozen", first, last, np.nan, np.nan, np.inf) for meter, first, last in frozen_runs(readings)
        ]
        if not self._dofs.any():
            return frozen, None
        timeline = self._timeline(frozen)
        factor = self._factor(timeline)
        trends = find_trends(timeline, max(factor, 1.0) if factor > 1.2 else 1.0)
        # One wrong stock spoils two periods, which only their joint solve can tell from two spikes in the flows.
        trends = [
            each for each in trends if each.kind != "spike" or not np.isin(self._alike(each)[0], self._stocks).any()
        ]
        ranked = sorted([*frozen, *trends], key=lambda trend: (trend.kind == "spike", -trend.gain))
        return ranked, factor if factor > _UNDERSTATED else None

    def _timeline(self, frozen: list[Trend]) -> Timeline:
        """Without what the frozen readings explain."""
        timeline = Timeline(
            self._pulls, self._precisions, np.isin(np.arange(self._pulls.shape[1]), self._inventory.leaks)
        )
        for run in frozen:
            for period in range(run.first, run.last + 1):
                timeline.take_out(timeline.spike(period, run.meter))
        return timeline

    def _factor(self, timeline: Timeline) -> float:
        """From how the statistics change between one period and the next, which a lasting fault hardly touches.

        The calmest meters are asked, since a noisy or spiking one disturbs only its neighbours.
        """
        scores = np.where(timeline.variances > 0, timeline.pulls / np.sqrt(timeline.variances), np.nan)
        changes = np.abs(np.diff(scores, axis=0)) / np.sqrt(2 * chi_square_threshold(1, 0.5))
        counted = np.isfinite(changes).sum(axis=0) >= _FEWEST_PERIODS - 1
        if self._dofs.sum() < 30 or not counted.any():
            return 1.0
        return float(np.quantile(np.nanmedian(changes[:, counted], axis=0), 0.4))

    def _record(self, trend: Trend) -> Record:
        """The size is that on the first meter of the group, for which it is smallest."""
        tags, (group, ratio) = list(self._inventory.meters), self._group(trend)
        leak, span = group[0] in self._inventory.leaks, self._periods[trend.first : trend.last + 1]
        return {
            "meters": [tags[meter] for meter in group],
            "kind": "leak" if leak and trend.kind == "bias" else trend.kind,
            "began": next(period for period in span if period.measured[trend.meter]).label,
            "ended": None if trend.last == len(self._periods) - 1 else span[-1].label,
            "size": number((-ratio if leak else ratio) * trend.size),
            "sigma": number(abs(ratio) * trend.sigma),
        }

    def _alike(self, trend: Trend) -> tuple[Indices, Floats]:
        """The meters that look alike, and each one's fault for a unit fault on the trend's."""
        shared = {id(each): each for each in self._precisions[trend.first : trend.last + 1]}
        precision: Floats = np.sum(list(shared.values()), axis=0)
        alike = Evidence.of(precision, np.zeros(len(precision))).alike(trend.meter)
        return alike, precision[trend.meter, alike] / precision[alike, alike]

    def _group(self, trend: Trend) -> tuple[list[int], float]:
        """Those that could have the fault, and the first one's ratio."""
        if trend.kind == "frozen":
            return [trend.meter], 1.0
        alike, ratios = self._alike(trend)
        possible = ~np.isin(alike, self._inventory.leaks) | (ratios * trend.size < 0) | (alike == trend.meter)
        for excused in (self._carried, self._stocks):  # a stock's lasting bias cancels between opening and closing
            possible = rest if (rest := possible & ~np.isin(alike, excused)).any() else possible
        alike, ratios = alike[possible], ratios[possible]
        order = np.argsort(
            np.round(np.log(np.abs(ratios) / self._periods[trend.last].fault_scale[alike]), 6), kind="stable"
        )
        return alike[order].tolist(), float(ratios[order[0]])
