"""What a model and its meters can determine and check, before there are readings."""

import numpy as np

from plantrec._arrays import Floats
from plantrec._errors import listing
from plantrec.diagnosis._elimination import Evidence, alike_groups
from plantrec.diagnosis._fit import SharedFit
from plantrec.measurements._periods import Period
from plantrec.model._equations import check_dense
from plantrec.reconciliation._linear import Linear, stated_weighting
from plantrec.reconciliation._plain import Record, number
from plantrec.reconciliation._record import classify, reported
from plantrec.reconciliation.survey._design import contributions, detectable_biases, new_meters
from plantrec.solvers._conflict import linear_conflict, outside_bounds
from plantrec.solvers._dependence import independent_conditions, typical_point
from plantrec.solvers._problem import Problem
from plantrec.solvers._starts import scales, start_from_readings
from plantrec.solvers._system import Local, System


def survey(problem: Problem) -> Record:
    """Every meter counts as read. A nonlinear model is judged near the readings given, or else its start values."""
    equations, inventory, period = problem.equations, problem.equations.inventory, problem.periods[0]
    check_dense(equations, "check")
    first = problem.systems[0].at(start_from_readings(problem.systems[0], period.centre))
    sigma = _sigmas(first, period)
    scale = scales(first, np.where(sigma > 0, sigma, np.nan), sigma > 0)
    parameters = typical_point(first, scale).point[equations.own :]
    # Parameters are judged on the periods given, or on enough different ones.
    rows = [each.centre for each in problem.periods[: 50 if equations.shared else 1]]
    if np.isnan(period.centre).any() and len(rows) == 1:
        rows *= 1 + equations.shared
    linears = [_linear(problem, readings, sigma, scale, parameters, seed) for seed, readings in enumerate(rows)]
    shared, linear = SharedFit([each.fit for each in linears], problem.state.prior_sigma), linears[0]
    needed, ties = independent_conditions(linear.local, scale)
    return {
        "conflict": outside_bounds(first.system) or linear_conflict(first, scale),
        "dof": linear.fit.structure.dof,
        **_findings(linear, shared, sigma),
        "parameters": {
            name: {"identifiable": bool(identified)}
            for name, identified in zip(equations.names[equations.own :], shared.identified, strict=True)
        },
        "dependent_equations": [inventory.conditions[row].name for row in np.flatnonzero(~needed & ~ties)],
    }


def _findings(linear: Linear, shared: SharedFit, stated: Floats) -> Record:
    """The figures that rest on the sigmas are null unless all of those are known."""
    equations, outputs = linear.local.system.equations, np.nan_to_num(linear.outputs, posinf=0, neginf=0)
    tags, precision = np.array(list(equations.inventory.meters), dtype=str), shared.precision(linear.fit)
    redundant, sigma = linear.spread_out(np.diag(precision), 0) > 0, shared.spread(linear.fit, outputs)
    classes = classify(equations, np.ones(len(tags), dtype=bool), redundant, np.isfinite(sigma))
    sized = not np.isnan(stated).any()
    shares, biases = contributions(linear, shared, outputs), linear.spread_out(detectable_biases(precision))
    groups = alike_groups(Evidence.of(precision, np.zeros(len(precision))))
    advice = "give each a value, or a start to what it measures, for the figures that rest on the sigmas"
    return {
        "variables": {
            tag.name: {"class": classes[place], "sigma": number(sigma[place]) if sized else None}
            | {"contributions": shares[place] if sized else {}}
            for place, tag in reported(equations).items()
        },
        "meters": {
            str(tag): {
                "checked": bool(checked),
                "exact": bool(size == 0),
                "detectable_bias": number(bias) if sized else None,
            }
            for tag, checked, size, bias in zip(tags, redundant, stated, biases, strict=True)
        },
        "look_alikes": [tags[linear.used][group].tolist() for group in groups if len(group) > 1],
        "new_meters": [option for option in new_meters(linear, shared, outputs) if sized or option["reveals"]],
        "warnings": [] if sized else [f"The sigma of {listing(tags[np.isnan(stated)])} is not known yet: {advice}."],
    }


def _sigmas(local: Local, period: Period) -> Floats:
    """0 for an exact meter, and NaN where a percentage or a scatter has nothing to go by."""
    equations, sigma = local.system.equations, np.where(period.measured, period.centre_sigma, np.nan)
    unstarted = np.isin(equations.meters, equations.rows[np.isnan(local.system.state.start)[equations.columns]])
    for index, meter in enumerate(equations.inventory.meters.values()):
        stated = [part for part in (meter._scatter, meter._offset) if part]
        if meter.exact:
            sigma[index] = 0
        elif np.isnan(sigma[index]) and stated and not (unstarted[index] and any(part.relative for part in stated)):
            sigma[index] = np.linalg.norm([part.at(abs(local.measured[index])) for part in stated]) or np.nan
    return sigma


def _linear(problem: Problem, readings: Floats, sigma: Floats, scale: Floats, parameters: Floats, seed: int) -> Linear:
    equations = problem.equations
    system = System.of(equations, problem.holding(parameters).state, readings)
    local = typical_point(system.at(start_from_readings(system, readings)), scale, seed)
    readings = np.nan_to_num(np.where(np.isnan(readings), local.measured, readings))
    held = System.of(equations, problem.state, readings)
    local = Local(held, local.point, local.values, local.slopes, local.input_terms)
    reach = local.reach(scale)[equations.meters]
    sigma = np.where(np.isnan(sigma), np.where(reach > 0, reach, 1), sigma)
    return Linear(local, scale, stated_weighting(Period.single("", readings, sigma, sigma), problem.correlation))
