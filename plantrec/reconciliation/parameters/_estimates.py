"""The parameters' records: their values, sigmas and correlations, and warnings about them."""

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec._errors import listing
from plantrec.measurements._meter import INTERVAL95
from plantrec.model._equations import Equations
from plantrec.reconciliation.methods._method import Estimate
from plantrec.reconciliation.parameters._profile import add_profiles
from plantrec.reconciliation.results._plain import Record, number, numbers
from plantrec.solvers._minimiser import Minimiser

_MOVE_TOGETHER = 0.9999  # a correlation
_LEAST_WEIGHT = 1e-6  # of a reading, for the correlations


def unknown_parameters(equations: Equations) -> Record:
    return {
        tag.name: {
            "value": None,
            "sigma": None,
            "unit": tag.unit,
            "at_bound": None,
            "correlations": {},
            "interval95": None,
        }
        for tag in equations.tags[equations.own :]
    }


def estimated(estimate: Estimate, profiler: Minimiser | None) -> tuple[Record, list[str]]:
    """With a `profiler`, they get profile-likelihood intervals too."""
    equations = estimate.window.plant.equations
    records = unknown_parameters(equations)
    names = equations.names[equations.own :]
    values = estimate.solutions.points[0, 0, equations.own :]
    sigma = np.sqrt(estimate.variance[0, -len(names) :])
    lower = estimate.window.state.lower[equations.own :]
    upper = estimate.window.state.upper[equations.own :]
    identified = np.isfinite(sigma)
    root = _root(estimate, weighted=True)
    lengths = np.linalg.norm(root, axis=1)
    unit_root = root / np.where(identified & (lengths > 0), lengths, np.nan)[:, None]
    correlations = np.clip(unit_root @ unit_root.T, -1, 1)
    for index in np.flatnonzero(identified):
        records[names[index]] |= {
            "value": number(values[index]),
            "sigma": number(sigma[index]),
            "interval95": numbers(values[index] + INTERVAL95 * sigma[index] * np.array([-1, 1])),
            "at_bound": bool(lower[index] < upper[index] and values[index] in (lower[index], upper[index])),
            "correlations": dict(zip(names, numbers(correlations[index]), strict=True)),
        }
    warnings = _warnings(names, identified, correlations)
    if profiler:
        own_sigma = np.linalg.norm(_root(estimate, weighted=not estimate.loss.quadratic), axis=1)
        warnings += add_profiles(profiler, estimate, records, own_sigma)
    return records, warnings


def _warnings(names: list[str], identified: Flags, correlations: Floats) -> list[str]:
    warnings = []
    if blind := [name for name, known in zip(names, identified, strict=True) if not known]:
        warnings.append(
            f"The data cannot identify {listing(blind)}: other values fit the readings as well. "
            "Add periods at other conditions, add a meter, or give a prior."
        )
    for row, column in zip(*np.nonzero(np.triu(np.abs(correlations) > _MOVE_TOGETHER, 1)), strict=True):
        pair = f"{names[row]} and {names[column]}"
        warnings.append(
            f"The estimates of {pair} move together: the data fix little more than one combination of them."
        )
    return warnings


def _root(estimate: Estimate, *, weighted: bool) -> Floats:
    """Of the parameters' covariance: how each moves with each reading's error."""
    fit = estimate.fit
    count = estimate.variance.shape[1]
    variances = np.where(np.isfinite(fit.sigma), fit.sigma, 0) ** 2
    if weighted and estimate.weights is not None:
        fit = fit.widened(variances * (1 / np.maximum(estimate.weights, _LEAST_WEIGHT) - 1))
    outputs = np.arange(count - estimate.window.plant.equations.shared, count)
    return np.asarray(fit.gains(0, outputs) * np.where(np.isfinite(fit.sigma), fit.sigma, 0))
