"""Fault probabilities, and the outputs' mean and variance over all the ways in which meters may be faulty."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from plantrec._arrays import Floats, Indices
from plantrec.diagnosis.algebra._fit import Fit, apply, scores
from plantrec.diagnosis.algebra._stacks import sandwiched
from plantrec.diagnosis.faults._beliefs import Beliefs
from plantrec.diagnosis.faults._limits import Limits
from plantrec.diagnosis.faults._regions import LARGEST_PATCH, Regions, odds_alone
from plantrec.diagnosis.faults._sets import Sets, weigh_sets
from plantrec.diagnosis.faults._tree import Candidates

_GIANT = 1e6  # a statistic whose square leaves four digits after the point
_MOST_GIANTS = 50  # steps, of which two that are coupled take several
_TIED = 1e-6  # of the worst statistic: look-alikes differ by rounding error alone
_NO_LABEL = -2  # matches none of `Fit.alike`, in which −1 is a meter that nothing checks
_LEAST_VARIANCE_LEFT = 1e-6  # without the given faults: rounding must not take a variance to 0
_LEAST_VARIANCE_KEPT = 0.1  # a patch sees only part of the gain, so what it takes off a variance is limited


@dataclass(frozen=True, eq=False)
class Posterior:
    """`size` and `size_variance` hold if that meter is faulty. The rest average over all sets of faults."""

    probability: Floats  # (rows, meters)
    size: Floats
    size_variance: Floats
    mean: Floats  # of the faults
    values: Floats  # (rows, outputs)
    variance: Floats
    log_weight: Floats  # (rows, meters): adds up to the log of the readings' density, but for a constant
    any_of: Callable[[int, Indices], float]  # the probability that in this row at least one of these is faulty


def weigh(fit: Fit, gaps: Floats, beliefs: Beliefs, limits: Limits) -> Posterior:
    """`limits` holds the outputs at the point of linearisation, from which the readings lie `gaps` away.

    The sets in each patch are searched. Every other meter counts by itself, and their effects add.
    """
    beliefs = beliefs.excluding(fit.precision == 0)
    excess = _beyond_the_digits(fit, gaps, beliefs)
    if not excess.any():
        return _weigh(fit, gaps, beliefs, limits)
    # An absurd reading is surely the faulty one, so its look-alikes are cleared.
    alike = np.broadcast_to(fit.alike, gaps.shape)
    giants = np.where(excess != 0, alike, _NO_LABEL)
    rivals = np.array([np.isin(labels, of_giants) for labels, of_giants in zip(alike, giants, strict=True)])
    beliefs = replace(beliefs, readings=beliefs.readings - excess).excluding(rivals & (excess == 0))
    found = _weigh(fit, gaps - excess, beliefs, limits)
    return replace(found, size=found.size + excess, mean=found.mean + excess)


def _beyond_the_digits(fit: Fit, gaps: Floats, beliefs: Beliefs) -> Floats:
    """What to take off each absurd reading, so that it is merely gross. Its χ² would leave no digits for the others.

    Of look-alikes, it is the one whose reading is the most sigmas from 0.
    """
    excess = np.zeros(gaps.shape)
    precision = np.broadcast_to(fit.precision, gaps.shape)
    rows = np.flatnonzero((np.abs(gaps) > _GIANT * fit.sigma).any(axis=1))
    if not len(rows):
        return excess
    for _ in range(_MOST_GIANTS):
        pull = fit.pull(gaps - excess)
        z = scores(pull, precision) * np.isfinite(beliefs.log_odds)
        rows = rows[z[rows].max(axis=1) > 2 * _GIANT]
        if not len(rows):
            break
        worst = z > (1 - _TIED) * z.max(axis=1, keepdims=True)
        meters = np.argmax(np.where(worst, np.abs(beliefs.readings) / fit.sigma, -1), axis=1)[rows]
        excess[rows, meters] += pull[rows, meters] / precision[rows, meters] * (1 - _GIANT / z[rows, meters])
    return excess


def _weigh(fit: Fit, gaps: Floats, beliefs: Beliefs, limits: Limits) -> Posterior:
    regions = Regions.of(fit, gaps, beliefs, whole_up_to=LARGEST_PATCH, warm=True)
    given = regions.given
    patches = regions.patches
    outside = np.ones(gaps.shape, dtype=bool)
    patches.put(outside, np.zeros(patches.meters.shape, dtype=bool))

    probability, size, size_variance, log_weight = _each_alone(regions, beliefs.excluding(~outside))
    corrections = probability * size
    variance = given.fit.variance
    doubt = probability * (size_variance + (1 - probability) * size**2)
    if doubt.any():
        variance = variance + given.fit.passed_on(doubt)

    sets = None
    if patches.meters.size:
        sets, added = _within_patches(regions, gaps, beliefs, limits)
        variance = np.maximum(variance + added, _LEAST_VARIANCE_KEPT * variance)
        variance = np.maximum(variance, fit.variance)  # no fault makes a value better known
        corrections = regions.corrections(sets.mean, corrections)
        patches.put(probability, sets.probability)
        patches.put(size, sets.size)
        patches.put(size_variance, sets.size_variance)
        log_weight[patches.rows, patches.meters[:, 0]] += sets.log_total - _log_total_of_given(regions)

    mean = corrections
    if given.variance.any():
        mean = corrections + given.variance * given.fit.pull(gaps - corrections)
    values = limits.values + given.fit.moves(gaps - corrections)
    variance = np.broadcast_to(variance, values.shape)
    any_of = _AnyOf(regions, sets, probability)
    return Posterior(probability, size, size_variance, mean, values, variance, log_weight, any_of)


def _each_alone(regions: Regions, beliefs: Beliefs) -> tuple[Floats, Floats, Floats, Floats]:
    """The probability, size, size's variance and log weight of each meter, with only the given faults beside it."""
    given = regions.given
    pull = regions.pull_outside
    # An adjustment of V pull costs V pull² in χ².
    sigma = np.where(np.isfinite(given.fit.sigma), given.fit.sigma, 0)
    log_weight = -((sigma * pull) ** 2) / 2
    if not np.isfinite(beliefs.log_odds).any():
        return np.zeros(pull.shape), np.zeros(pull.shape), np.zeros(pull.shape), log_weight
    log_odds, _, variance = odds_alone(given, pull, beliefs)
    either = np.logaddexp(0, log_odds)
    return np.exp(log_odds - either), pull * variance, variance, log_weight + either


def _within_patches(regions: Regions, gaps: Floats, beliefs: Beliefs, limits: Limits) -> tuple[Sets, Floats]:
    """The patches' sets, and what they add to the outputs' variances."""
    given = regions.given
    patches = regions.patches
    counted = regions.given_covariance
    local = limits.moved(given.fit.moves(gaps - given.offset)).within(patches)
    variance = patches.of_outputs(given.fit.variance)
    if counted is not None:
        local = local.moved(apply(patches.gain, regions.given_mean))
        variance = np.maximum(variance - sandwiched(patches.gain, counted), _LEAST_VARIANCE_LEFT * variance)
    beliefs = beliefs.within(patches)
    expected = (patches.of_meters(given.variance) > 0) | (beliefs.log_odds >= 0)
    candidates = Candidates(patches.precision, regions.pull, beliefs, patches.gain, local, variance, expected)
    sets = weigh_sets(candidates)
    added = sets.covariance if counted is None else sets.covariance - counted
    return sets, regions.added_variance(added, limits.values.shape)


def _log_total_of_given(regions: Regions) -> Floats | float:
    """How far the given faults lower χ²/2 in each patch. The patch's own total counts that again."""
    if not regions.given.variance.any():
        return 0.0
    patches = regions.patches
    mean = regions.given_mean
    variance = patches.of_meters(regions.given.variance)
    prior_cost = variance * patches.of_meters(regions.pull_outside) ** 2
    return np.asarray(np.sum(mean * (2 * regions.pull - apply(patches.precision, mean)) - prior_cost, axis=1) / 2)


class _AnyOf:
    """`Posterior.any_of`. Patches count as independent of one another, as do the meters outside them."""

    def __init__(self, regions: Regions, sets: Sets | None, probability: Floats) -> None:
        self._sets = sets
        self._probability = probability
        self._patch, self._place = np.full((2, *probability.shape), -1)
        numbers = np.indices(regions.patches.meters.shape)
        regions.patches.put(self._patch, numbers[0])
        regions.patches.put(self._place, numbers[1])

    def __call__(self, row: int, meters: Indices) -> float:
        patches = self._patch[row, meters]
        healthy = np.prod(1 - self._probability[row, meters[patches < 0]])
        if self._sets is not None:
            for patch in set(patches.tolist()) - {-1}:
                places = self._place[row, meters[patches == patch]]
                healthy *= 1 - self._sets.any_of(patch, places)
        return float(1 - healthy)
