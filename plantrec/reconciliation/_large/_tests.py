"""The nodal, measurement and fault findings of one large period."""

import numpy as np
from scipy import sparse

from plantrec._arrays import Floats
from plantrec.diagnosis._fault_sets import width_log_weights
from plantrec.diagnosis._sparse._fit import SparseFit, quadratic
from plantrec.diagnosis._sparse._posterior import Meters, SparsePosterior
from plantrec.measurements._periods import Period
from plantrec.reconciliation._judgement import FaultModel, Verdicts, fault_priors, fault_scales, median_factor
from plantrec.reconciliation._large._tangent import SparseTangent
from plantrec.reconciliation._nodal import Imbalances
from plantrec.reconciliation._testing import Tests, adjustment_scores
from plantrec.solvers._problem import Problem


def judge(
    tangent: SparseTangent, fit: SparseFit, problem: Problem, adjustments: Floats, model: FaultModel
) -> tuple[Verdicts, SparsePosterior, SparseFit]:
    """Last comes the fit with the sigmas that the probabilities use."""
    system, used, inventory = tangent.local.system, tangent.used, tangent.local.system.equations.inventory
    period = problem.periods[0]
    meters, imbalances = np.flatnonzero(used), _nodal_test(tangent, fit, period)
    pull, checked = fit.pull(adjustments), fit.reduction.redundant
    ratios = pull**2 / np.where(checked, fit.precision, np.nan)
    enough = np.isfinite(imbalances.z).sum() >= fit.reduction.dof / 2
    doubted = fit.reduction.dof >= 20 and not problem.sigmas_hold
    factor = median_factor(imbalances.z if enough else np.sqrt(ratios)) if doubted else None
    scaled = SparseFit(fit.reduction, fit.covariance * factor**2) if factor else fit
    direct, priors = system.equations.direct[used], fault_priors(inventory, meters, model)
    room = [
        np.where(direct >= 0, sign * (period.centre[used] - bound[direct]), np.inf)
        for sign, bound in ((1, system.lower), (-1, system.upper))
    ]
    scale, losses = fault_scales(inventory, meters, period, model, factor or 1.0), np.isin(meters, inventory.leaks)
    weights = width_log_weights(period.centre[used] / (model.width * scale))
    found = SparsePosterior(
        scaled,
        Meters(
            adjustments, np.log(priors) - np.log1p(-priors), scale, model.width, losses, weights, (room[0], room[1])
        ),
    )
    groups = [
        (meters[group], found.any_of(group) if len(group) > 1 else found.probability[group[0]])
        for group in fit.reduction.alike_groups()
    ]
    size = np.where(checked & (priors > 0), found.size, np.nan)
    figures = (
        for_all_meters(part, used)
        for part in (found.probability, size, np.sqrt(found.size_variance) + 0 * size, ratios)
    )
    return Verdicts(imbalances, groups, factor, factor or 1.0, *figures), found, scaled


def run_tests(tangent: SparseTangent, fit: SparseFit, adjustments: Floats) -> Tests:
    """Of the balances alone: what a bound adds to the objective is left out, as it is from the degrees of freedom."""
    pull = fit.pull(adjustments)
    checked, variance = fit.reduction.redundant, fit.covariance.diagonal()
    correlated = fit.covariance.nnz > len(variance)
    removed = fit.removed(sparse.identity(len(variance))) if correlated else variance**2 * fit.precision
    scores = adjustment_scores(fit.covariance @ pull, np.where(checked, removed, 0), variance)
    z, vdi = (for_all_meters(part, tangent.used) for part in scores)
    return Tests(
        float(pull @ (fit.covariance @ pull)), fit.reduction.dof, for_all_meters(checked, tangent.used) == 1, z, vdi
    )


def for_all_meters(values: Floats, used: Floats) -> Floats:
    spread = np.full(len(used), np.nan)
    spread[used] = values
    return spread


def _nodal_test(tangent: SparseTangent, fit: SparseFit, period: Period) -> Imbalances:
    """For the balances whose variables all have a meter that reads them as they are."""
    system, point = tangent.local.system, tangent.local.point
    equations, direct = system.equations, system.equations.direct[tangent.used]
    meters = np.flatnonzero((direct >= 0) & system.movable[direct])
    weights = 1 / fit.covariance.diagonal()[meters]
    weights /= np.bincount(direct[meters], weights, len(point))[direct[meters]]
    means = sparse.csr_matrix((weights, (direct[meters], meters)), shape=(len(point), len(direct)))
    read = np.diff(means.indptr) > 0
    raw = system.at(np.where(read, means @ period.centre[tangent.used], point))
    complete = np.bincount(equations.rows, (system.movable & ~read)[equations.columns], equations.size) == 0
    sigma = np.sqrt(
        quadratic(raw.sparse_jacobian(equations.conditions, np.ones(len(point), dtype=bool)) @ means, fit.covariance)
    )
    before = np.where(complete, raw.values, np.nan)[equations.conditions]
    return Imbalances(before, np.abs(before) / np.where(sigma > 0, sigma, np.nan))
