"""What is reported of a window's tests and faults, a row for each period."""

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis._classical import adjustment_scores, measurement_test
from plantrec.diagnosis._thresholds import normal_threshold
from plantrec.diagnosis.faults._posterior import Posterior
from plantrec.reconciliation._findings import Findings, Note
from plantrec.reconciliation.faults._judgement import Judgement
from plantrec.solvers._linearised import Linearised
from plantrec.solvers._window import Window

SUSPECT = 0.5
# Among many meters, one would pass that by chance in too many periods; so one must also fail the test over them all.
_FEW_METERS, _FALSE_ALARMS = 30, 0.04
_NEAR_ITS_BOUND = 3.0  # standard deviations: further off, it was only a fault that pushed least squares there
_SAME_BOUND = 1e-6  # an eigenvalue of the resting values' correlations, below which one of them follows from the rest
_MOST_PERIODS_NAMED = 6


def each_period(window: Window, flat: Floats) -> Floats:
    """Values for the flat list, with a row for each period of each row."""
    return window.by_period(flat).reshape(len(window) * window.periods, window.readings.shape[2])


def measurement_scores(linearised: Linearised) -> tuple[Floats, Floats]:
    """The measurement test's statistics and those of VDI 2048, for the flat list; NaN for an unchecked meter."""
    window, fit = linearised.window, linearised.fit
    z, vdi = measurement_test(linearised.pull, fit.precision, fit.sigma)
    if not any(window.hidden_sizes):
        return z, vdi
    # Where meters share errors, an adjustment holds the shared part too, and is the reading less the reconciled value.
    offsets = np.zeros(window.sigma.shape) if window.offsets is None else window.offsets[None]
    sharing = window.flat(np.broadcast_to(window.plant.correlation.common.any(axis=1), offsets.shape) | (offsets > 0))
    outputs = window.flat(linearised.flat.outputs[None][:, :, window.plant.meter_outputs])[0]
    whole = window.flat(window.sigma**2 + offsets**2)
    adjustments = linearised.gaps - fit.moves(linearised.gaps)[:, outputs]
    shared_z, shared_vdi = adjustment_scores(
        adjustments, (whole - fit.variance[:, outputs]) * (fit.precision > 0), whole
    )
    return np.where(sharing, shared_z, z), np.where(sharing, shared_vdi, vdi)


def least_squares_scores(judgement: Judgement, *, resists_faults: bool) -> tuple[Floats, Floats]:
    """`measurement_scores`, where they are taken. Among several periods that is without the gross faults, unless the
    estimator itself follows them; so one fault does not fail every period."""
    screening, (tested, _) = judgement.screening, judgement.tested
    at_basis = measurement_scores(tested)
    if screening.plain is screening.basis or (resists_faults and judgement.window.periods > 1):
        return at_basis
    # Least squares may have ended where a meter cannot be checked.
    z, vdi = (
        np.where(np.isnan(own), other, own)
        for own, other in zip(measurement_scores(screening.plain), at_basis, strict=True)
    )
    return z, vdi


def add_global_tests(found: Findings, judgement: Judgement) -> None:
    """The least-squares objective. Each bound that holds the answer adds to it, and counts as one more check."""
    screening, window = judgement.screening, judgement.window
    plain, fit = screening.plain, screening.plain.fit
    statistic = plain.chi_squares if screening.failure else 2 * plain.solutions.costs
    found.statistic = statistic.ravel()
    found.run_statistic = statistic.copy()
    if not screening.failure:
        found.run_statistic[:, 0] += 2 * (plain.solutions.objective - plain.solutions.costs.sum(axis=1))
    found.run_statistic = found.run_statistic.ravel()

    if window.periods == 1:
        dof = np.broadcast_to(fit.dof, len(window))[:, None].astype(float)
    else:  # the meters' redundancies add up to the number of checks
        dof = window.totals(fit.precision * np.where(fit.precision > 0, fit.sigma, 0) ** 2)
    raised = 2 * plain.solutions.objective > plain.chi_squares.sum(axis=1) * (1 + 1e-9) + 1e-6
    for row in np.flatnonzero(plain.resting.any(axis=1) & raised).tolist():
        dof[row] += _binding_bounds(judgement, row)
    found.dof = found.run_dof = dof.ravel()


def add_meter_tests(found: Findings, judgement: Judgement, *, resists_faults: bool) -> None:
    window, basis = judgement.window, judgement.screening.basis
    found.z, found.vdi = (
        each_period(window, part) for part in least_squares_scores(judgement, resists_faults=resists_faults)
    )
    found.redundant = each_period(window, basis.fit.precision > 0)


def add_faults(found: Findings, judgement: Judgement) -> None:
    window, weighed = judgement.window, judgement.weighed
    posterior, tested = weighed.posterior, weighed.tested
    alike = np.broadcast_to(tested.fit.alike, posterior.probability.shape)
    possible = (alike >= 0) & np.isfinite(judgement.beliefs.log_odds)
    probability = np.round(np.clip(posterior.probability, 0, 1), 6)
    together = _group_probabilities(posterior, probability, alike)
    found.probability = each_period(window, np.where(alike >= 0, probability, np.nan))
    found.group_probability = each_period(window, together)
    found.size = each_period(window, np.where(possible, posterior.size, np.nan))
    found.size_sigma = each_period(window, np.where(possible, np.sqrt(posterior.size_variance), np.nan))
    found.likelihood_ratio = each_period(window, np.where(alike >= 0, tested.z**2, np.nan))
    suspect = possible & (together > SUSPECT) & _alarms(tested)[:, None]
    found.suspect = each_period(window, suspect)
    found.group = (
        each_period(window, alike)
        if window.periods == 1 and not window.stand_ins
        else _within_periods(window, alike[0])
    )
    found.notes += _other_periods(window, alike[0], suspect[0]) if window.periods > 1 else []
    factor, rescaled = judgement.understated
    found.understated, found.rescaled = np.repeat(factor, window.periods), np.repeat(rescaled, window.periods)


def _binding_bounds(judgement: Judgement, row: int) -> Floats:
    """For each period: how many independent bounds hold the least-squares answer, and would without its faults."""
    plain, posterior, window = judgement.screening.plain, judgement.weighed.posterior, judgement.window
    limits = plain.limits.take(np.array([row]))
    room = np.minimum(posterior.values[row] - limits.lower[0], limits.upper[0] - posterior.values[row])
    resting = plain.resting[row] & (room < _NEAR_ITS_BOUND * np.sqrt(posterior.variance[row]))
    sigma, counts = plain.fit.sigma[row % len(plain.fit.sigma)], np.zeros(window.periods)
    outputs = np.flatnonzero(resting)
    roots = plain.fit.gains(row, outputs) * np.where(np.isfinite(sigma), sigma, 0)
    roots /= np.linalg.norm(roots, axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(roots @ roots.T)
    periods = np.minimum(outputs // (plain.flat.outputs.shape[1] - window.plant.equations.shared), window.periods - 1)
    np.add.at(counts, periods, np.sum(vectors[:, values > _SAME_BOUND] ** 2, axis=1))
    return counts


def _group_probabilities(posterior: Posterior, probability: Floats, alike: Indices) -> Floats:
    """For each meter, that of a fault among its look-alikes. Where that is far from suspect, their sum serves."""
    rows, count = np.indices(alike.shape)[0], alike.shape[1]
    cells = rows * (count + 1) + alike + 1
    sums = np.bincount(cells.ravel(), probability.ravel(), len(alike) * (count + 1))
    sizes = np.bincount(cells.ravel(), minlength=len(sums))
    for cell in np.flatnonzero((sums > SUSPECT) & (sizes > 1) & (np.arange(len(sums)) % (count + 1) > 0)).tolist():
        row, first = divmod(cell, count + 1)
        members = np.flatnonzero(alike[row] == first - 1)
        sums[cell] = min(max(round(posterior.any_of(row, members), 6), probability[row, members].max()), 1.0)
    return np.where(alike >= 0, sums[cells], np.nan)


def _alarms(tested: Linearised) -> Flags:
    """The rows that may have suspects."""
    checked = np.broadcast_to(np.count_nonzero(tested.fit.precision, axis=1), len(tested.z)) // tested.window.periods
    distinct, place = np.unique(checked, return_inverse=True)
    thresholds = np.array(
        [normal_threshold(count, _FALSE_ALARMS) if count > _FEW_METERS else -1 for count in distinct.tolist()]
    )
    return np.asarray(tested.z.max(axis=1, initial=0) > thresholds[place])


def _within_periods(window: Window, alike: Indices) -> Indices:
    """(periods, meters): the first of each meter's look-alikes in its own period."""
    labels, meters = window.by_period(alike[None])[0], window.readings.shape[2]
    keys = np.arange(window.periods)[:, None] * len(alike) + labels
    _, first, place = np.unique(np.where(labels >= 0, keys, -1).ravel(), return_index=True, return_inverse=True)
    return np.where(labels >= 0, (first[place] % meters).reshape(labels.shape), -1)


def _other_periods(window: Window, alike: Indices, suspect: Flags) -> list[Note]:
    """For each period that holds part of a suspect group: how far away the other parts lie."""
    notes = []
    for label in np.unique(alike[suspect]).tolist():
        periods = np.unique(window.period_of[alike == label]).tolist()
        for period in periods if len(periods) > 1 else []:
            others = tuple(other - period for other in periods[:_MOST_PERIODS_NAMED] if other != period)
            notes.append(Note(period, "The fault may be in period {periods} instead.", periods=others))
    return notes
