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
_FEW_METERS = 30
_FALSE_ALARMS = 0.04
_NEAR_ITS_BOUND = 3.0  # standard deviations: further off, it was only a fault that pushed least squares there
_SAME_BOUND = 1e-6  # an eigenvalue of the resting values' correlations, below which one of them follows from the rest
_HOPELESS = 0.01  # of the chance that the likeliest period holds a fault
_MOST_PERIODS_NAMED = 6
_DIGITS = 6  # of a probability, so that rounding error does not part look-alikes
# Bounds have raised χ² only if it exceeds that of the linear fit by more than the solver's own error.
_RELATIVE_ERROR = 1e-9
_ABSOLUTE_ERROR = 1e-6


def each_period(window: Window, flat: Floats) -> Floats:
    """Values for the flat list, with a row for each period of each row."""
    return window.by_period(flat).reshape(len(window) * window.periods, window.readings.shape[2])


def measurement_scores(linearised: Linearised) -> tuple[Floats, Floats]:
    """The measurement test's statistics and those of VDI 2048, for the flat list; NaN for an unchecked meter."""
    window = linearised.window
    fit = linearised.fit
    z, vdi = measurement_test(linearised.pull, fit.precision, fit.sigma)
    if not any(window.hidden_sizes):
        return z, vdi
    # Where meters share errors, an adjustment holds the shared part too, and is the reading less the reconciled value.
    offsets = np.zeros(window.sigma.shape) if window.offsets is None else window.offsets[None]
    sharing = window.flat(np.broadcast_to(window.plant.correlation.common.any(axis=1), offsets.shape) | (offsets > 0))
    outputs = window.flat(linearised.flat.outputs[None][:, :, window.plant.meter_outputs])[0]
    whole = window.flat(window.sigma**2 + offsets**2)
    adjustments = linearised.gaps - fit.moves(linearised.gaps)[:, outputs]
    adjustment_variance = (whole - fit.variance[:, outputs]) * (fit.precision > 0)
    shared_z, shared_vdi = adjustment_scores(adjustments, adjustment_variance, whole)
    return np.where(sharing, shared_z, z), np.where(sharing, shared_vdi, vdi)


def least_squares_scores(judgement: Judgement, *, resists_faults: bool) -> tuple[Floats, Floats]:
    """`measurement_scores`, where they are taken. Among several periods that is without the gross faults, unless the
    estimator itself follows them; so one fault does not fail every period."""
    screening = judgement.screening
    tested, _ = judgement.tested
    basis_z, basis_vdi = measurement_scores(tested)
    if screening.plain is screening.basis or (resists_faults and judgement.window.periods > 1):
        return basis_z, basis_vdi
    z, vdi = measurement_scores(screening.plain)
    # Least squares may have ended where a meter cannot be checked.
    return np.where(np.isnan(z), basis_z, z), np.where(np.isnan(vdi), basis_vdi, vdi)


def add_global_tests(found: Findings, judgement: Judgement) -> None:
    """The least-squares objective. Each bound that holds the answer adds to it, and counts as one more check."""
    screening = judgement.screening
    window = judgement.window
    plain = screening.plain
    fit = plain.fit
    statistic = plain.chi_squares if screening.failure else 2 * plain.solutions.costs
    found.statistic = statistic.ravel()
    run_statistic = statistic.copy()
    if not screening.failure:  # what belongs to no period, such as the priors, is counted in the first
        run_statistic[:, 0] += 2 * (plain.solutions.objective - plain.solutions.costs.sum(axis=1))
    found.run_statistic = run_statistic.ravel()

    if window.periods == 1:
        dof = np.broadcast_to(fit.dof, len(window))[:, None].astype(float)
    else:  # the meters' redundancies add up to the number of checks
        dof = window.totals(fit.precision * np.where(fit.precision > 0, fit.sigma, 0) ** 2)
    unbounded = plain.chi_squares.sum(axis=1)
    raised = 2 * plain.solutions.objective > unbounded * (1 + _RELATIVE_ERROR) + _ABSOLUTE_ERROR
    for row in np.flatnonzero(plain.resting.any(axis=1) & raised).tolist():
        dof[row] += _binding_bounds(judgement, row)
    found.dof = found.run_dof = dof.ravel()


def add_meter_tests(found: Findings, judgement: Judgement, *, resists_faults: bool) -> None:
    window = judgement.window
    z, vdi = least_squares_scores(judgement, resists_faults=resists_faults)
    found.z = each_period(window, z)
    found.vdi = each_period(window, vdi)
    found.redundant = each_period(window, judgement.screening.basis.fit.precision > 0)


def add_faults(found: Findings, judgement: Judgement) -> None:
    window = judgement.window
    posterior = judgement.weighed.posterior
    tested = judgement.weighed.tested
    alike = np.broadcast_to(tested.fit.alike, posterior.probability.shape)
    probability = np.round(np.clip(posterior.probability, 0, 1), _DIGITS)
    shown_by_bounds = (alike < 0) & (probability > 0)
    if shown_by_bounds.any():
        alike = np.where(shown_by_bounds, np.arange(alike.shape[1]), alike)
    if window.periods > 1:
        alike = _without_hopeless_periods(window, posterior, alike[0])[None]
    possible = (alike >= 0) & np.isfinite(judgement.beliefs.log_odds)
    together = _group_probabilities(posterior, probability, alike)
    found.probability = each_period(window, np.where(alike >= 0, probability, np.nan))
    found.group_probability = each_period(window, together)
    found.size = each_period(window, np.where(possible, posterior.size, np.nan))
    found.size_sigma = each_period(window, np.where(possible, np.sqrt(posterior.size_variance), np.nan))
    found.likelihood_ratio = each_period(window, np.where(alike >= 0, tested.z**2, np.nan))
    suspect = possible & (together > SUSPECT) & (_alarms(tested) | judgement.screening.gross.any(axis=1))[:, None]
    found.suspect = each_period(window, suspect)
    if window.periods == 1 and not window.stand_ins:
        found.group = each_period(window, alike)
    else:
        found.group = _within_periods(window, alike[0])
    if window.periods > 1:
        found.notes += _other_periods(window, alike[0], suspect[0])
    factor, rescaled = judgement.understated
    found.understated = np.repeat(factor, window.periods)
    found.rescaled = np.repeat(rescaled, window.periods)


def _binding_bounds(judgement: Judgement, row: int) -> Floats:
    """For each period: how many independent bounds hold the least-squares answer, and would without its faults."""
    plain = judgement.screening.plain
    posterior = judgement.weighed.posterior
    window = judgement.window
    limits = plain.limits.take(np.array([row]))
    room = np.minimum(posterior.values[row] - limits.lower[0], limits.upper[0] - posterior.values[row])
    resting = plain.resting[row] & (room < _NEAR_ITS_BOUND * np.sqrt(posterior.variance[row]))
    sigma = plain.fit.sigma[row % len(plain.fit.sigma)]  # the rows may share one fit
    outputs = np.flatnonzero(resting)
    roots = plain.fit.gains(row, outputs) * np.where(np.isfinite(sigma), sigma, 0)
    roots /= np.linalg.norm(roots, axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(roots @ roots.T)
    outputs_a_period = plain.flat.outputs.shape[1] - window.plant.equations.shared
    periods = np.minimum(outputs // outputs_a_period, window.periods - 1)
    counts = np.zeros(window.periods)
    np.add.at(counts, periods, np.sum(vectors[:, values > _SAME_BOUND] ** 2, axis=1))
    return counts


def _without_hopeless_periods(window: Window, posterior: Posterior, alike: Indices) -> Indices:
    """The look-alikes' labels. A likely group loses its part in a period that can hardly hold the fault."""
    alike = alike.copy()
    checked = np.flatnonzero(alike >= 0)
    sums = np.bincount(alike[checked], posterior.probability[0, checked])
    for label in np.flatnonzero(sums > SUSPECT).tolist():
        members = np.flatnonzero(alike == label)
        periods = window.period_of[members]
        if periods.min() == periods.max():
            continue
        whole = posterior.any_of(0, members)
        parts = [members[periods == period] for period in np.unique(periods)]
        shares = [whole - posterior.any_of(0, np.setdiff1d(members, part)) for part in parts]
        hopeless = [part for part, share in zip(parts, shares, strict=True) if share < _HOPELESS * max(shares)]
        for part in hopeless:
            alike[part] = part[0]
        rest = np.setdiff1d(members, np.concatenate([members[:0], *hopeless]))
        alike[rest] = rest[0]
    return alike


def _group_probabilities(posterior: Posterior, probability: Floats, alike: Indices) -> Floats:
    """For each meter, that of a fault among its look-alikes. Where that is far from suspect, their sum serves."""
    rows = np.indices(alike.shape)[0]
    count = alike.shape[1]
    cells = rows * (count + 1) + alike + 1  # one for each group; a row's first is for its unchecked meters
    sums = np.bincount(cells.ravel(), probability.ravel(), len(alike) * (count + 1))
    sizes = np.bincount(cells.ravel(), minlength=len(sums))
    checked = np.arange(len(sums)) % (count + 1) > 0
    for cell in np.flatnonzero((sums > SUSPECT) & (sizes > 1) & checked).tolist():
        row, first = divmod(cell, count + 1)
        members = np.flatnonzero(alike[row] == first - 1)
        any_member = round(posterior.any_of(row, members), _DIGITS)
        likeliest_member = probability[row, members].max()
        sums[cell] = min(max(any_member, likeliest_member), 1.0)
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
    labels = window.by_period(alike[None])[0]
    meters = window.readings.shape[2]
    keys = np.arange(window.periods)[:, None] * len(alike) + labels
    _, first, place = np.unique(np.where(labels >= 0, keys, -1).ravel(), return_index=True, return_inverse=True)
    return np.where(labels >= 0, (first[place] % meters).reshape(labels.shape), -1)


def _other_periods(window: Window, alike: Indices, suspect: Flags) -> list[Note]:
    """For each period that holds part of a suspect group: how far away the other parts lie."""
    notes = []
    for label in np.unique(alike[suspect]).tolist():
        periods = np.unique(window.period_of[alike == label]).tolist()
        if len(periods) == 1:
            continue
        for period in periods:
            others = tuple(other - period for other in periods[:_MOST_PERIODS_NAMED] if other != period)
            notes.append(Note(period, "The fault may be in period {periods} instead.", periods=others))
    return notes
