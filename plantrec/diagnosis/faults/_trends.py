"""Faults that last: the pattern in time that best explains one meter's evidence, again and again."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.diagnosis._thresholds import normal_threshold

_MOST_LASTING = 30
_SHORTEST = 3  # periods
_COST_OF_A_SPIKE = 9.0  # in χ², against one lasting fault


@dataclass(frozen=True)
class Trend:
    """A fault from period `first` to `last`. `size` is that in the last period, and `gain` the fall in χ²."""

    meter: int
    kind: str  # bias, drift or spike
    first: int
    last: int
    size: float
    sigma: float
    gain: float

    @property
    def shape(self) -> Floats:
        steps = np.arange(1.0, self.last - self.first + 2)
        return steps / steps[-1] if self.kind == "drift" else np.ones(len(steps))


class Timeline:
    """Each period's pull and precision over the same meters. What a fault explains is taken out of `pulls`.

    `variances` are the precisions' diagonals, and `column` gives one meter's column of them for every period.
    """

    def __init__(self, pulls: Floats, variances: Floats, column: Callable[[int], Floats], losses: Flags) -> None:
        self.most = np.where(losses, 0, np.inf)  # a leak's pull counts only if it is negative
        self.pulls, self.variances, self.column = pulls.copy(), variances, column

    def take_out(self, trend: Trend, sign: float = 1.0) -> None:
        periods = slice(trend.first, trend.last + 1)
        sizes = sign * trend.size * trend.shape
        self.pulls[periods] -= sizes[:, None] * self.column(trend.meter)[periods]

    def spike(self, period: int, meter: int) -> Trend:
        return _fitted(meter, "spike", period, period, self.pulls[period, meter], self.variances[period, meter])

    @property
    def squares(self) -> Floats:
        return _gains(np.minimum(self.pulls, self.most), self.variances)


def find_trends(timeline: Timeline, meters: int, scale: float = 1.0) -> list[Trend]:
    """`scale` multiplies the thresholds' sigmas. Clean data of so many meters show a fault in 1 run in 100."""
    periods = len(timeline.pulls)
    limit = (scale * normal_threshold(int(meters * 20 * math.log(periods)), 0.01)) ** 2
    spike_limit = (scale * normal_threshold(meters * periods, 0.01)) ** 2
    lasting, spikes = list[Trend](), list[Trend]()
    for _ in range(2 * _MOST_LASTING):
        best, squares = _best_lasting(timeline, limit), timeline.squares
        meter = int(squares.max(axis=0).argmax()) if squares.max() > max(best.gain, spike_limit) else best.meter
        as_spikes = np.maximum(squares[:, meter] - _COST_OF_A_SPIKE * scale**2, 0).sum()
        if meter == best.meter and best.gain > max(limit, as_spikes):
            timeline.take_out(best)
            lasting = _refitted(timeline, [*lasting, best], limit)
            continue
        # This meter's spikes go, and those of every other that has one which no lasting fault comes up to.
        spiking = (squares.max(axis=0) > max(best.gain, spike_limit)) & (np.arange(squares.shape[1]) != best.meter)
        spiking[meter] = True
        if not (found := _take_spikes(timeline, spike_limit, spiking)):
            break
        spikes += found
    return lasting + _joined(spikes + _take_spikes(timeline, spike_limit))


def _take_spikes(timeline: Timeline, limit: float, meters: Flags | bool = True) -> list[Trend]:
    """In each period, the worst meter; only where that is one of `meters`."""
    squares = timeline.squares
    worst = np.argmax(squares * meters, axis=1)
    sizes = (squares * meters)[np.arange(len(squares)), worst]
    periods = np.flatnonzero((sizes > limit) & (sizes >= squares.max(axis=1) * (1 - 1e-9)))
    spikes = [timeline.spike(int(period), int(worst[period])) for period in periods]
    for spike in spikes:
        timeline.take_out(spike)
    return spikes


def _refitted(timeline: Timeline, trends: list[Trend], limit: float) -> list[Trend]:
    """Faults on neighbouring meters disturb one another's fit, so each is put back and sought again."""
    for _ in range(3 if 1 < len(trends) <= 8 else 0):
        again = []
        for trend in trends:
            timeline.take_out(trend, -1)
            if (best := _best_lasting(timeline, limit)).gain > limit:
                timeline.take_out(best)
                again.append(best)
        trends = again
    return trends


def _best_lasting(timeline: Timeline, limit: float) -> Trend:
    count = len(timeline.pulls)
    pulls, variances = (_to_the_end(part) for part in (timeline.pulls, timeline.variances))
    ramp_pulls, ramp_variances = _to_the_end(pulls[:-1]), _to_the_end(variances[:-1])
    ramp_variances = 2 * _to_the_end(ramp_variances[:-1]) - ramp_variances  # Σ (t − first + 1)² W
    options = []
    for kind, sums, weights in (("bias", pulls, variances), ("drift", ramp_pulls, ramp_variances)):
        gains = _gains(np.minimum(sums, timeline.most), weights)[: count - _SHORTEST + 1]
        first, meter = map(int, np.unravel_index(gains.argmax(), gains.shape))
        if kind == "bias" and gains[0, meter] > gains[first, meter] - 4:  # no sign that it ever began
            first = 0
        steps = count - first if kind == "drift" else 1
        options.append(
            _fitted(meter, kind, first, count - 1, sums[first, meter] / steps, weights[first, meter] / steps**2)
        )
    ended = _best_window(pulls, variances, timeline.most)
    best = options[1] if options[1].gain > options[0].gain + 1 else options[0]
    if best.kind == "drift" and (stairs := _two_steps(pulls[:, best.meter], variances[:, best.meter], best, limit)):
        return stairs
    # Windows are many more than onsets, so one must clear a higher bar.
    return ended if ended.gain > max(best.gain, limit) + limit / 2 else best


def _two_steps(sums: Floats, weights: Floats, drift: Trend, limit: float) -> Trend | None:
    """The later of two steps, if together they explain clearly more than a drift does."""
    count = len(sums) - 1
    onsets = np.unique(np.linspace(0, count - _SHORTEST, 400).astype(int))
    earlier = _gains(sums[onsets, None] - sums[onsets], weights[onsets, None] - weights[onsets])
    gains = earlier + _gains(sums[onsets], weights[onsets])
    last = int(onsets[gains.max(axis=0).argmax()])
    if gains.max() < drift.gain + limit / 2:
        return None
    return replace(_fitted(drift.meter, "bias", last, count - 1, sums[last], weights[last]), gain=float(gains.max()))


def _best_window(pulls: Floats, variances: Floats, most: Floats) -> Trend:
    """A bias that ended, from sums to the end: the best window of doubling lengths, with its ends then moved."""
    count, best = len(pulls) - 1, (-1.0, 0, 0, 0)
    for length in _SHORTEST * 2 ** np.arange(int(math.log2(count / _SHORTEST)) + 1):
        gains = _gains(np.minimum(pulls[:-length] - pulls[length:], most), variances[:-length] - variances[length:])
        first, meter = map(int, np.unravel_index(gains.argmax(), gains.shape))
        best = max(best, (float(gains[first, meter]), meter, first, first + int(length)))
    _, meter, first, end = best
    sums, weights = pulls[:, meter], variances[:, meter]
    for _ in range(2):
        ends = np.arange(first + _SHORTEST, count + 1)
        end = int(ends[_gains(sums[first] - sums[ends], weights[first] - weights[ends]).argmax()])
        firsts = np.arange(end - _SHORTEST + 1)
        first = int(_gains(sums[firsts] - sums[end], weights[firsts] - weights[end]).argmax())
    return _fitted(meter, "bias", first, end - 1, sums[first] - sums[end], weights[first] - weights[end])


def _joined(spikes: list[Trend]) -> list[Trend]:
    """Spikes of one sign in a row are a bias whose size varies."""
    runs: list[list[Trend]] = []
    for spike in sorted(spikes, key=lambda spike: (spike.meter, spike.first)):
        last = runs[-1][-1] if runs else None
        if last and (last.meter, last.first + 1) == (spike.meter, spike.first) and last.size * spike.size > 0:
            runs[-1].append(spike)
        else:
            runs.append([spike])
    trends = [spike for run in runs if len(run) < _SHORTEST for spike in run]
    for run in (run for run in runs if len(run) >= _SHORTEST):
        sizes, gain = [spike.size for spike in run], sum(spike.gain for spike in run)
        trends.append(
            Trend(run[0].meter, "bias", run[0].first, run[-1].first, float(np.mean(sizes)), float(np.std(sizes)), gain)
        )
    return trends


def _fitted(meter: int, kind: str, first: int, last: int, pull: float, variance: float) -> Trend:
    if not variance > 0:
        return Trend(meter, kind, first, last, 0.0, math.inf, 0.0)
    return Trend(meter, kind, first, last, float(pull / variance), float(variance**-0.5), float(pull**2 / variance))


def _to_the_end(values: Floats) -> Floats:
    """Sums from each period on, with a last row of zeros."""
    return np.vstack([np.cumsum(values[::-1], axis=0)[::-1], np.zeros(values.shape[1])])


def _gains(pulls: Floats, variances: Floats) -> Floats:
    return np.asarray(pulls**2 / np.where(variances > 0, variances, np.inf))
