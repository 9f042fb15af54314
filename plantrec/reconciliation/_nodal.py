"""The nodal test: each balance's imbalance at the raw readings, over its standard deviation."""

from dataclasses import dataclass, replace

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.reconciliation._linear import Weighting
from plantrec.solvers._newton import project
from plantrec.solvers._system import Local


@dataclass(frozen=True, eq=False)
class Imbalances:
    """For every condition; NaN for one that holds an unmeasured variable."""

    before: Floats
    z: Floats


def nodal_test(answer: Local, scale: Floats, weighting: Weighting, readings: Floats) -> Imbalances:
    """Parameters stay at their estimates. A variable with several meters takes their weighted mean."""
    (local, response, complete, _), noise = nodal_response(answer, scale, weighting, readings), weighting.noise
    sigma = np.linalg.norm(np.hstack([response * noise.own, response @ noise.common]), axis=1)
    before = np.where(complete, local.values[local.system.equations.conditions], np.nan)
    return Imbalances(before, np.abs(before) / np.where(sigma > 0, sigma, np.nan))


def nodal_response(
    answer: Local, scale: Floats, weighting: Weighting, readings: Floats
) -> tuple[Local, Floats, Flags, bool]:
    """The variables as read; how each condition moves with the readings; which conditions hold known variables only;
    and whether any variable pools several readings."""
    local, known, sensitivity = raw_point(answer, scale, weighting, readings)
    system, rows = local.system, local.system.equations.conditions
    finite = replace(local, slopes=np.where(np.isfinite(local.slopes), local.slopes, 0.0))
    response = finite.jacobian(rows, system.movable) @ sensitivity[system.movable]
    return (
        local,
        response,
        _unknown_counts(local, known)[rows] == 0,
        bool((np.count_nonzero(sensitivity, axis=1) > 1).any()),
    )


def raw_point(local: Local, scale: Floats, weighting: Weighting, readings: Floats) -> tuple[Local, Flags, Floats]:
    """The variables as read; which of them are known; and how each moves with the readings.

    Known are those that a meter reads alone, and those that a unit defines by them, such as a scheduled branch.
    """
    system, equations, used = local.system, local.system.equations, weighting.used
    known, sensitivity = ~system.movable, np.zeros((len(local.point), int(used.sum())))
    rows, targets = equations.meters[used], readings[used]
    meters = np.flatnonzero(_unknown_counts(local, known)[rows] == 1)
    variables = _sole_unknowns(local, known, rows[meters])
    values, slopes = (
        np.array([_invert(local, *one) for one in zip(rows[meters], variables, targets[meters], strict=True)])
        .reshape(-1, 2)
        .T
    )
    usable = np.isfinite(values) & (slopes != 0)
    meters, variables, values, slopes = meters[usable], variables[usable], values[usable], slopes[usable]
    weights = (slopes * scale[variables] / weighting.noise.sigma[meters]) ** 2
    weights /= np.bincount(variables, weights, len(known))[variables]
    known[variables], sensitivity[variables, meters] = True, weights / slopes
    point = local.point.copy()
    point[variables] = np.bincount(variables, weights * values, len(known))[variables]
    return _define(system.at(point), known, sensitivity), known, sensitivity


def _define(local: Local, known: Flags, sensitivity: Floats) -> Local:
    system = local.system
    conditions = system.equations.inventory.conditions
    waiting = np.array([row for row in system.equalities if not conditions[row].balance], dtype=int)
    while len(ready := waiting[_unknown_counts(local, known)[waiting] == 1]):
        row, waiting = ready[:1], waiting[waiting != ready[0]]
        variable = _sole_unknowns(local, known, row)[0]
        value, slope = _invert(local, row[0], variable, system.target[row[0]])
        if np.isfinite(value) and slope:
            local = system.at(np.where(np.arange(len(known)) == variable, value, local.point))
            others = known & system.movable
            sensitivity[variable] = -local.jacobian(row, others)[0] @ sensitivity[others] / slope
            known[variable] = True
    return local


def _invert(local: Local, row: int, variable: int, target: float) -> tuple[float, float]:
    """The value of one variable that brings one function to its target, whatever its bounds, and the slope there."""
    system, equations = local.system, local.system.equations
    meter = row - len(equations.conditions)
    if meter >= 0 and equations.direct[meter] == variable:
        return target, 1.0
    alone, rows = np.arange(len(local.point)) == variable, np.array([row])
    found = project(system.unbounded(), local.point, rows, np.array([target]), alone)
    met = abs(found.values[row] - target) <= 1e-9 * (found.sizes[row] + abs(target))
    slope = float(found.jacobian(rows, alone)[0, 0])
    return (float(found.point[variable]), slope) if met and np.isfinite(slope) else (np.nan, 0.0)


def _unknown_counts(local: Local, known: Flags) -> Indices:
    equations = local.system.equations
    return np.bincount(equations.rows[~known[equations.columns]], minlength=equations.size)


def _sole_unknowns(local: Local, known: Flags, rows: Indices) -> Indices:
    equations, sole = local.system.equations, np.zeros(len(local.values), dtype=int)
    open_entries = ~known[equations.columns]
    sole[equations.rows[open_entries]] = equations.columns[open_entries]
    return sole[rows]
