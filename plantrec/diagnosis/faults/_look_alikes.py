"""For an estimator that discounts meters: what its values would be if a look-alike carried the fault instead."""

from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.algebra._fit import VANISHED, Fit, Patches, apply, diagonals, each_row, row_index
from plantrec.diagnosis.faults._limits import Limits
from plantrec.diagnosis.faults._regions import patches_around

WHOLE_UP_TO = 400  # checked meters; the work here grows only in step with them
_POSSIBLE_WITHIN = 3.0  # standard deviations beyond a bound


@dataclass(frozen=True, eq=False)
class LookAlikes:
    """Each (row, discounted meter, rival) names one explanation that is as good as the estimator's own."""

    variance: Floats  # (rows, outputs): the mean square shift over the explanations
    rows: Indices
    discounted: Indices
    rivals: Indices


def look_alikes(fit: Fit, pull: Floats, errors: Floats, limits: Limits) -> LookAlikes:
    """`errors` are the sizes in sigmas of the discounted meters' errors, and 0 for the rest. `limits` holds the
    estimator's values; an explanation that would take them beyond a bound does not count."""
    errors = errors * (fit.precision > 0)
    variance = np.zeros(limits.values.shape)
    nobody = np.zeros(0, dtype=int)
    rows = np.flatnonzero(errors.any(axis=1))
    if not len(rows):
        return LookAlikes(variance, nobody, nobody, nobody)
    few = np.count_nonzero(fit.precision.any(axis=0)) <= WHOLE_UP_TO
    patches = fit.whole(rows) if few else patches_around(fit, errors > 0)
    which, member, rival, shifts = _shifts(patches, patches.of_meters(pull), patches.of_meters(errors))
    if not len(which):
        return LookAlikes(variance, nobody, nobody, nobody)
    patches = patches.take(which)
    own = np.arange(len(which))
    moves = apply(patches.gain, shifts)
    breaches = limits.within(patches).moved(moves).breaches(patches.of_outputs(fit.variance))
    possible = breaches.max(axis=1, initial=0) <= _POSSIBLE_WITHIN
    # The possible rivals of one discounted meter share the weight equally with it.
    group = np.unique(which * shifts.shape[1] + member, return_inverse=True)[1]
    shares = possible / (1 + np.bincount(group, possible)[group])
    variance = patches.summed(moves**2 * shares[:, None], variance.shape)
    discounted = patches.meters[own, member]
    rivals = patches.meters[own, rival]
    return LookAlikes(variance, patches.rows[possible], discounted[possible], rivals[possible])


def _shifts(patches: Patches, pull: Floats, errors: Floats) -> tuple[Indices, Indices, Indices, Floats]:
    """For each look-alike of a discounted meter: the patch, that meter, the look-alike, and how all the patch's
    corrected readings shift if the look-alike carries the fault."""
    discounted = _independent(patches.precision, errors)
    counts = discounted.sum(axis=1)
    nobody = np.zeros(0, dtype=int)
    found = [(nobody, nobody, nobody, np.zeros((0, pull.shape[1])))]
    for size in np.unique(counts[counts > 0]):
        which = np.flatnonzero(counts == size)
        members = np.nonzero(discounted[which])[1].reshape(-1, size)
        columns = patches.precision[row_index(patches.precision, which)[:, None], members]
        inverse = np.linalg.inv(np.take_along_axis(columns, members[:, None, :], axis=2))
        response = inverse @ columns
        biases = apply(inverse, np.take_along_axis(pull[which], members, axis=1))
        first = each_row(diagonals(patches.precision), which)
        # A look-alike is a meter that nothing checks once the members are left out, and that needs this member.
        left = first - np.sum(response * columns, axis=1)
        unchecked = (left <= VANISHED * first) & (first > 0) & ~discounted[which]
        needs = response**2 > VANISHED * diagonals(inverse)[:, :, None] * first[:, None, :]
        patch, member, rival = np.nonzero(unchecked[:, None, :] & needs)
        shifts = np.zeros((len(patch), pull.shape[1]))
        np.put_along_axis(shifts, members[patch], response[patch, :, rival], axis=1)
        shifts[np.arange(len(patch)), rival] = -1
        shifts *= (biases[patch, member] / response[patch, member, rival])[:, None]
        found.append((which[patch], members[patch, member], rival, shifts))
    patch, member, rival, shifts = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return patch, member, rival, shifts


def _independent(precision: Floats, errors: Floats) -> Flags:
    """The discounted meters, the worst first, but for those that nothing checks once the earlier ones are left out."""
    counts = np.count_nonzero(errors, axis=1)
    kept = errors > 0
    several = np.flatnonzero(counts > 1)
    if not len(several):
        return kept
    order = np.argsort(-errors[several], axis=1, kind="stable")[:, : counts.max()]
    matrix = row_index(precision, several)[:, None, None]
    block = precision[matrix, order[:, :, None], order[:, None, :]]
    first = np.take_along_axis(each_row(diagonals(precision), several), order, axis=1)
    for step in range(order.shape[1]):
        checked = (block[:, step, step] > VANISHED * first[:, step]) & (step < counts[several])
        kept[several, order[:, step]] = checked
        column = block[:, step] / np.sqrt(np.where(checked, block[:, step, step], np.inf))[:, None]
        block = block - column[:, :, None] * column[:, None, :]
    return kept
