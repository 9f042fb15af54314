"""What a model and its meters can determine and check, before there are readings."""

import numpy as np

from plantrec._arrays import Floats
from plantrec.diagnosis._elimination import Evidence, alike_groups
from plantrec.diagnosis._fit import SharedFit
from plantrec.measurements._periods import Period
from plantrec.reconciliation._linear import Linear, stated_weighting
from plantrec.reconciliation._record import Record, classify, reported
from plantrec.solvers._conflict import linear_conflict, outside_bounds
from plantrec.solvers._dependence import independent_conditions, typical_point
from plantrec.solvers._problem import Problem
from plantrec.solvers._starts import scales, start_from_readings
from plantrec.solvers._system import Local, System


def survey(problem: Problem) -> Record:
    """Every meter counts as read. A nonlinear model is judged near the readings given, or else its start values."""
    equations, inventory = problem.equations, problem.equations.inventory
    exact = np.array([meter.exact for meter in inventory.meters.values()], dtype=bool)
    given = problem.periods[0].centre
    first = problem.systems[0].at(start_from_readings(problem.systems[0], given))
    scale = scales(first, np.where(problem.periods[0].measured, problem.periods[0].centre_sigma, np.nan), ~exact)
    conflict = outside_bounds(first.system) or linear_conflict(first, scale)
    parameters = typical_point(first, scale).point[equations.own :]
    # Parameters are judged on the periods given, or on enough different ones.
    periods = [period.centre for period in problem.periods[:50]]
    if np.isnan(given).any() and len(periods) == 1:
        periods *= 1 + equations.shared
    linears = [
        _linear(problem, readings, exact, scale, parameters, seed)
        for seed, readings in enumerate(periods[: None if equations.shared else 1])
    ]
    shared, linear = SharedFit([each.fit for each in linears], problem.state.prior_sigma), linears[0]
    precision = shared.precision(linear.fit)
    redundant = linear.spread_out(np.diag(precision), 0) > 0
    known = np.isfinite(shared.spread(linear.fit, np.nan_to_num(linear.outputs, posinf=0, neginf=0)))
    classes = classify(equations, np.ones(len(exact), dtype=bool), redundant, known)
    tags = np.array(list(inventory.meters), dtype=str)
    needed, ties = independent_conditions(linear.local, scale)
    groups = alike_groups(Evidence.of(precision, np.zeros(len(precision))))
    return {
        "conflict": conflict,
        "dof": linear.fit.structure.dof,
        "variables": {tag.name: {"class": classes[place]} for place, tag in reported(equations).items()},
        "meters": {
            str(tag): {"checked": bool(checked), "exact": bool(held)}
            for tag, checked, held in zip(tags, redundant, exact, strict=True)
        },
        "parameters": {
            name: {"identifiable": bool(identified)}
            for name, identified in zip(equations.names[equations.own :], shared.identified, strict=True)
        },
        "look_alikes": [tags[linear.used][group].tolist() for group in groups if len(group) > 1],
        "dependent_equations": [inventory.conditions[row].name for row in np.flatnonzero(~needed & ~ties)],
    }


def _linear(problem: Problem, readings: Floats, exact: Floats, scale: Floats, parameters: Floats, seed: int) -> Linear:
    equations = problem.equations
    system = System.of(equations, problem.holding(parameters).state, readings)
    local = typical_point(system.at(start_from_readings(system, readings)), scale, seed)
    readings = np.where(np.isnan(readings), local.measured, readings)
    held = System.of(equations, problem.state, np.nan_to_num(readings))
    local = Local(held, local.point, local.values, local.slopes, local.input_terms)
    reach = local.reach(scale)[equations.meters]
    period = Period.single("", np.nan_to_num(readings), np.where(exact, 0, np.where(reach > 0, reach, 1)))
    return Linear(local, scale, stated_weighting(period, problem.correlation))
