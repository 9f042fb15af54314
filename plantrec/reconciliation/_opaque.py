"""A model with compiled functions, which only an outside solver can evaluate. It gets values, and no statistics."""

from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.core import value

from plantrec._arrays import Floats
from plantrec._errors import InputError, listing
from plantrec._translate import written_in
from plantrec.estimators import Fair, Hampel, LeastSquares
from plantrec.model._equations import Equations, check_dense
from plantrec.reconciliation._fault_record import move_leaks
from plantrec.reconciliation._linear import Linearised
from plantrec.reconciliation._plain import Record, number
from plantrec.reconciliation._record import failed_period, fixed_entries, global_test, parameter_records, reported
from plantrec.reconciliation.methods._method import Method
from plantrec.reconciliation.methods._robust import Robust
from plantrec.solvers._ipopt import Route
from plantrec.solvers._problem import Outcome, Problem, Solution, Status, Task
from plantrec.solvers._starts import model_start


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
def run_opaque(route: Route, problem: Problem, method: Robust) -> Record:
    equations, periods, parameters = problem.equations, list[Record](), parameter_records(problem.equations, None)[0]
    check_dense(equations, "a model with compiled functions")
    for part in [problem] if equations.shared else [problem.of([period]) for period in problem.periods]:
        outcome, scale = _walk(route, part, method)
        status, message = outcome.status, f"Not solved: {outcome.message or 'the equations could not be met'}."
        records = [failed_period(equations, period, status, message, route.name) for period in part.periods]
        if status is Status.CONVERGED:
            _fill(
                records,
                parameters,
                Linearised(part, Solution(status, "", outcome.guess, scale, np.zeros(0), np.zeros(0), 0)),
            )
        periods += records
    for record in periods:
        move_leaks(record, equations.inventory.leaks, blank_assumed=False)
    warning = (
        f"The model calls the compiled function {_named(equations)}, so sigmas, tests and fault probabilities cannot "
        f"be had, and are null. The values are those of {method.estimator.name}; only the structure of the equations "
        "was asked whether the readings determine them."
    )
    statistics: Record = {"global_test": global_test(None, None), "history": [], "sigma_factor": None}
    return {"parameters": parameters, "periods": periods, "warnings": [warning]} | statistics


def _walk(route: Route, problem: Problem, method: Robust) -> tuple[Outcome, Floats]:
    """From the model's own values through least squares and a convex ρ, as everywhere."""
    points, loss = np.array([model_start(system) for system in problem.systems]), method.estimator._loss
    scale, kept = np.where(points == 0, 1, np.abs(points)), np.array([system.applies for system in problem.systems])
    outcome = Outcome(Status.CONVERGED, "", problem.guess(points))
    for step in [*[LeastSquares()._loss] * (not loss.quadratic), *[Fair()._loss] * (not loss.convex), loss]:
        if outcome.status is Status.CONVERGED:
            outcome = route.run(Task(problem, step, outcome.guess, scale, np.ones(kept.shape), 1.0, kept, warm=False))
    return outcome, scale


def _fill(records: list[Record], parameters: Record, structure: Linearised) -> None:
    """The stand-ins have the compiled functions' structure, which tells what no reading could determine."""
    equations, inventory = structure.problem.equations, structure.problem.equations.inventory
    for index, (record, point) in enumerate(zip(records, structure.solution.guess.points, strict=True)):
        system = structure.problem.systems[index]
        parts = zip([*equations.unknowns, *equations.input_parts], [*point, *system.state.inputs], strict=True)
        here = {id(part): float(each) for part, each in parts}
        derived = [_evaluated(part, here) for part in (*inventory.measured, *(part for _, part in inventory.results))]
        values = [number(each) for each in np.where(np.isnan(structure.spread(index)[1]), np.nan, [*point, *derived])]
        for entry, place in zip(record["variables"].values(), reported(equations), strict=True):
            entry["value"] = values[place]
        for place, entry in enumerate(record["meters"].values(), len(point)):
            entry["reconciled"] = values[place]
        for place, entry in enumerate(parameters.values(), equations.own):
            entry["value"] = values[place]
        record["message"] = None
        record["variables"] |= fixed_entries(system)


def _evaluated(expression: Any, here: dict[int, float]) -> float:
    with suppress(OSError, ArithmeticError, ValueError, RuntimeError):  # the library may load only in the solver
        return float(value(written_in(expression, here)))
    return np.nan


def _named(equations: Equations) -> str:
    return listing(f'"{name}"' for name in dict.fromkeys(equations.opaque))
