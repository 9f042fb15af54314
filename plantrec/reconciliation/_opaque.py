"""A model with compiled functions, which only an outside solver can evaluate. It gets values, and no statistics."""

from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.core import value

from plantrec._errors import InputError, listing
from plantrec._translate import written_in
from plantrec.estimators import Hampel
from plantrec.model._equations import Equations
from plantrec.reconciliation._findings import NOT_SOLVED, Failure, Findings
from plantrec.reconciliation._run import Found
from plantrec.reconciliation.methods._method import Method
from plantrec.reconciliation.methods._robust import Robust
from plantrec.reconciliation.methods._walk import way_to
from plantrec.reconciliation.parameters._estimates import unknown_parameters
from plantrec.reconciliation.results._plain import numbers
from plantrec.solvers._ipopt import Route
from plantrec.solvers._linearised import Algebra
from plantrec.solvers._problem import Outcome, Status, Task
from plantrec.solvers._solutions import Solutions
from plantrec.solvers._starts import model_start
from plantrec.solvers._tangent import Flat
from plantrec.solvers._window import Window


def refuse_opaque(equations: Equations) -> None:
    if equations.opaque:
        raise InputError(
            f"the model calls the compiled function {_named(equations)}, which cannot be differentiated here. Use the "
            'solver "pyomo:ipopt" with a real ipopt executable, which gives values but no statistics; or write the '
            "function out as a Pyomo expression."
        )


def without_statistics(method: Method) -> Robust:
    """The procedures all rest on the statistics."""
    return method if isinstance(method, Robust) else Robust(Hampel())


@np.errstate(all="ignore")
def run_opaque(route: Route, whole: Window, method: Robust) -> Found:
    """`whole` holds all the periods, which are solved together only if they share parameters."""
    equations = whole.plant.equations
    findings = Findings.unsolved(whole.periods)
    everything = np.arange(whole.periods)
    solved_together = [everything] if equations.shared else list(everything[:, None])
    for periods in solved_together:
        findings.put(periods, _values(route, whole.some(periods), method))
    findings.complete(whole.plant)
    findings.blank_unsolved()
    parameters = unknown_parameters(equations)
    values = np.where(np.isnan(findings.variance[0]), np.nan, findings.point[0])[equations.own :]
    for entry, found in zip(parameters.values(), numbers(values), strict=True):
        entry["value"] = found
    warning = (
        f"The model calls the compiled function {_named(equations)}, so sigmas, tests and fault probabilities cannot "
        f"be had, and are null. The values are those of {method.estimator.name}; only the structure of the equations "
        "was asked whether the readings determine them."
    )
    return Found(findings, {"parameters": parameters}, [warning])


def _values(route: Route, window: Window, method: Robust) -> Findings:
    """From the model's own values. The stand-ins have the compiled functions' structure, which tells what no reading
    could determine; a variance of 0 stands for a value that is known."""
    problem = window.problem(0)
    plant = window.plant
    equations = plant.equations
    points = np.array([model_start(system) for system in problem.systems])
    scale = np.where(points == 0, 1, np.abs(points))
    kept = np.array([system.applies for system in problem.systems])
    outcome = Outcome(Status.CONVERGED, "", problem.guess(points))
    for loss in way_to(method.estimator._loss):
        outcome = route.run(Task(problem, loss, outcome.guess, scale, np.ones(kept.shape), 1.0, kept, warm=False))
        if outcome.status is not Status.CONVERGED:
            failure = Failure(outcome.status, f"{NOT_SOLVED}{outcome.message or 'the equations could not be met'}.")
            return Findings.unsolved(window.periods, dict.fromkeys(range(window.periods), failure))

    points = outcome.guess.points
    inventory = equations.inventory
    structure = Algebra().fit(window.centred(), Solutions.at(window, loss, points[None], scale[None]))
    known = 0 * structure.variance[0][Flat(window).outputs]
    found = Findings(np.ones(len(points), dtype=bool), route=np.full(len(points), route.name, dtype=object))
    found.point = points
    found.variance = known[:, : points.shape[1]]
    found.reconciled_variance = known[:, plant.meter_outputs]
    found.result_variance = known[:, plant.result_outputs]
    parts = [id(part) for part in (*equations.unknowns, *equations.input_parts)]
    each = [dict(zip(parts, [*point.tolist(), *window.state.inputs.tolist()], strict=True)) for point in points]
    found.reconciled = np.array([[_evaluated(part, here) for part in inventory.measured] for here in each])
    found.result = np.array([[_evaluated(part, here) for _, part in inventory.results] for here in each])
    return found


def _evaluated(expression: Any, here: dict[int, float]) -> float:
    with suppress(OSError, ArithmeticError, ValueError, RuntimeError):  # the library may load only in the solver
        return float(value(written_in(expression, here)))
    return np.nan


def _named(equations: Equations) -> str:
    return listing(f'"{name}"' for name in dict.fromkeys(equations.opaque))
