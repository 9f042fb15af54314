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
_FALSE_ALARMS = 0.01  # the share of clean runs that show a fault
_TESTS_PER_LOG_PERIOD = 20  # overlapping patterns count as about so many independent tests, times log(periods)
_TIED = 1e-9  # look-alikes differ by rounding error alone
_REFITS = 3
_MOST_REFITTED = 8  # faults; each costs a whole search in each refit
_COST_OF_AN_ONSET = 4  # in χ², against a bias that was always there
_COST_OF_A_DRIFT = 1  # in χ², against a bias, which is the simpler account
_MOST_ONSETS = 400  # all pairs of them are tried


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
        self.pulls = pulls.copy()
        self.variances = variances
        self.column = column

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
    patterns = int(meters * _TESTS_PER_LOG_PERIOD * math.log(periods))
    limit = (scale * normal_threshold(patterns, _FALSE_ALARMS)) ** 2
    spike_limit = (scale * normal_threshold(meters * periods, _FALSE_ALARMS)) ** 2
    lasting: list[Trend] = []
    spikes: list[Trend] = []
    for _ in range(2 * _MOST_LASTING):
        best = _best_lasting(timeline, limit)
        squares = timeline.squares
        worst_spikes = squares.max(axis=0)
        spike_bar = max(best.gain, spike_limit)
        meter = int(worst_spikes.argmax()) if worst_spikes.max() > spike_bar else best.meter
        as_spikes = np.maximum(squares[:, meter] - _COST_OF_A_SPIKE * scale**2, 0).sum()
        if meter == best.meter and best.gain > max(limit, as_spikes):
            timeline.take_out(best)
            lasting = _refitted(timeline, [*lasting, best], limit)
            continue
        # This meter's spikes go, and those of every other that has one which no lasting fault comes up to.
        spiking = worst_spikes > spike_bar
        spiking[best.meter] = False
        spiking[meter] = True
        found = _take_spikes(timeline, spike_limit, spiking)
        if not found:
            break
        spikes += found
    return lasting + _joined(spikes + _take_spikes(timeline, spike_limit))


def _take_spikes(timeline: Timeline, limit: float, meters: Flags | bool = True) -> list[Trend]:
    """In each period, the worst meter; only where that is one of `meters`."""
    squares = timeline.squares
    eligible = squares * meters
    worst = np.argmax(eligible, axis=1)
    sizes = eligible[np.arange(len(squares)), worst]
    periods = np.flatnonzero((sizes > limit) & (sizes >= squares.max(axis=1) * (1 - _TIED)))
    spikes = [timeline.spike(int(period), int(worst[period])) for period in periods]
    for spike in spikes:
        timeline.take_out(spike)
    return spikes


def _refitted(timeline: Timeline, trends: list[Trend], limit: float) -> list[Trend]:
    """Faults on neighbouring meters disturb one another's fit, so each is put back and sought again."""
    if not 1 < len(trends) <= _MOST_REFITTED:
        return trends
    for _ in range(_REFITS):
        again = []
        for trend in trends:
            timeline.take_out(trend, -1)
            best = _best_lasting(timeline, limit)
            if best.gain > limit:
                timeline.take_out(best)
                again.append(best)
        trends = again
    return trends


def _best_lasting(timeline: Timeline, limit: float) -> Trend:
    """The bias, drift or pair of steps that explains the most, on any meter."""
    pulls = _to_the_end(timeline.pulls)
    variances = _to_the_end(timeline.variances)
    ramp_pulls = _to_the_end(pulls[:-1])  # Σ (t − first + 1) pull
    ramp_variances = _to_the_end(variances[:-1])
    ramp_variances = 2 * _to_the_end(ramp_variances[:-1]) - ramp_variances  # Σ (t − first + 1)² W
    bias = _best_onset("bias", pulls, variances, timeline.most)
    drift = _best_onset("drift", ramp_pulls, ramp_variances, timeline.most)
    best = bias
    if drift.gain > bias.gain + _COST_OF_A_DRIFT:
        stairs = _two_steps(pulls[:, drift.meter], variances[:, drift.meter], drift, limit)
        if stairs is not None:
            return stairs
        best = drift
    ended = _best_window(pulls, variances, timeline.most)
    # Windows are many more than onsets, so one must clear a higher bar.
    return ended if ended.gain > max(best.gain, limit) + limit / 2 else best


def _best_onset(kind: str, sums: Floats, weights: Floats, most: Floats) -> Trend:
    """The best fault of this kind that lasts to the end, from its shape's sums to the end."""
    count = len(sums) - 1
    gains = _gains(np.minimum(sums, most), weights)[: count - _SHORTEST + 1]
    first, meter = map(int, np.unravel_index(gains.argmax(), gains.shape))
    if kind == "bias" and gains[0, meter] > gains[first, meter] - _COST_OF_AN_ONSET:  # no sign that it ever began
        first = 0
    steps = count - first if kind == "drift" else 1
    return _fitted(meter, kind, first, count - 1, sums[first, meter] / steps, weights[first, meter] / steps**2)


def _two_steps(sums: Floats, weights: Floats, drift: Trend, limit: float) -> Trend | None:
    """The later of two steps, if together they explain clearly more than a drift does."""
    count = len(sums) - 1
    onsets = np.unique(np.linspace(0, count - _SHORTEST, _MOST_ONSETS).astype(int))
    earlier = _gains(sums[onsets, None] - sums[onsets], weights[onsets, None] - weights[onsets])
    gains = earlier + _gains(sums[onsets], weights[onsets])
    last = int(onsets[gains.max(axis=0).argmax()])
    if gains.max() < drift.gain + limit / 2:
        return None
    return replace(_fitted(drift.meter, "bias", last, count - 1, sums[last], weights[last]), gain=float(gains.max()))


def _best_window(pulls: Floats, variances: Floats, most: Floats) -> Trend:
    """A bias that ended, from sums to the end: the best window of doubling lengths, with its ends then moved."""
    count = len(pulls) - 1
    best = (-1.0, 0, 0, 0)  # gain, meter, first period, and the one after the last
    for length in _SHORTEST * 2 ** np.arange(int(math.log2(count / _SHORTEST)) + 1):
        gains = _gains(np.minimum(pulls[:-length] - pulls[length:], most), variances[:-length] - variances[length:])
        first, meter = map(int, np.unravel_index(gains.argmax(), gains.shape))
        best = max(best, (float(gains[first, meter]), meter, first, first + int(length)))
    _, meter, first, end = best
    sums = pulls[:, meter]
    weights = variances[:, meter]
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
        if runs and _follows(spike, runs[-1][-1]):
            runs[-1].append(spike)
        else:
            runs.append([spike])
    trends = [spike for run in runs if len(run) < _SHORTEST for spike in run]
    return trends + [_as_bias(run) for run in runs if len(run) >= _SHORTEST]


def _follows(spike: Trend, last: Trend) -> bool:
    """Whether it is on the same meter, in the next period, and of the same sign."""
    return spike.meter == last.meter and spike.first == last.first + 1 and last.size * spike.size > 0


def _as_bias(run: list[Trend]) -> Trend:
    sizes = [spike.size for spike in run]
    gain = sum(spike.gain for spike in run)
    return Trend(run[0].meter, "bias", run[0].first, run[-1].first, float(np.mean(sizes)), float(np.std(sizes)), gain)


def _fitted(meter: int, kind: str, first: int, last: int, pull: float, variance: float) -> Trend:
    if not variance > 0:
        return Trend(meter, kind, first, last, 0.0, math.inf, 0.0)
    return Trend(meter, kind, first, last, float(pull / variance), float(variance**-0.5), float(pull**2 / variance))


def _to_the_end(values: Floats) -> Floats:
    """Sums from each period on, with a last row of zeros."""
    return np.vstack([np.cumsum(values[::-1], axis=0)[::-1], np.zeros(values.shape[1])])


def _gains(pulls: Floats, variances: Floats) -> Floats:
    return np.asarray(pulls**2 / np.where(variances > 0, variances, np.inf))
