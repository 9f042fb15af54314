"""Any outside Pyomo solver, given a scaled copy of the model with a real Pyomo objective."""

import logging
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept
from pyomo.opt import TerminationCondition

from plantrec._arrays import Floats
from plantrec._errors import InputError
from plantrec._translate import written_in
from plantrec.solvers._ipopt import options
from plantrec.solvers._plugin import outside_solver
from plantrec.solvers._problem import Outcome, Status, Task
from plantrec.solvers._program import Layout

_SOLVED = (TerminationCondition.optimal, TerminationCondition.locallyOptimal, TerminationCondition.globallyOptimal)


class PyomoRoute:
    searches = False

    def __init__(self, solver: str) -> None:
        self.name, self._is_ipopt = f"pyomo:{solver}", solver.startswith("ipopt")
        with _quiet():
            self._solver: Any = outside_solver(solver) if solver else None
            if self._solver is None or not self._solver.available(exception_flag=False):
                raise InputError(f'Pyomo cannot find the solver "{solver}". Install it and put it on the PATH.')

    def run(self, task: Task) -> Outcome:
        layout = Layout(task)
        settings = options(warm=task.warm) if self._is_ipopt else {}
        settings.pop("option_file_name", None)
        if settings and task.problem.equations.opaque:  # its equations could not be scaled
            settings |= {"nlp_scaling_method": "gradient-based", "tol": 1e-8}
        try:
            with _quiet():
                model = _copy(layout)
                if not len(layout.start):
                    return Outcome(Status.CONVERGED, "", task.guess)
                results = self._solver.solve(model, options=settings, load_solutions=False)
                stop = results.solver.termination_condition
                if stop not in (*_SOLVED, TerminationCondition.infeasible):
                    return Outcome(Status.FAILED, f"{self.name} stopped with {stop}", task.guess)
                model.solutions.load_from(results)
        except (ApplicationError, ArithmeticError, RuntimeError, ValueError) as error:
            return Outcome(Status.FAILED, f"{self.name} stopped with: {' '.join(str(error).split())[:200]}", task.guess)
        guess = layout.unpack(np.array([step.value for step in model.steps.values()], dtype=float))
        return Outcome(Status.CONVERGED if stop in _SOLVED else Status.INFEASIBLE, "", guess)


def _quiet() -> Any:
    return LoggingIntercept(None, "pyomo", logging.CRITICAL)


def _copy(layout: Layout) -> Any:
    task, problem, model = layout.task, layout.task.problem, pyo.ConcreteModel()
    equations, start, (lower, upper) = problem.equations, layout.start, layout.bounds
    model.steps = pyo.Var(
        range(len(start)),
        initialize=lambda _, i: float(start[i]),
        bounds=lambda _, i: (float(lower[i]), float(upper[i])),
    )
    guess = layout.unpack(_objects(model.steps.values()))
    model.conditions, measured = pyo.ConstraintList(), []
    for index, (system, point) in enumerate(zip(problem.systems, guess.points, strict=True)):
        point[system.held] = system.lower[system.held].tolist()
        parts = zip([*equations.unknowns, *equations.input_parts], [*point, *system.state.inputs.tolist()], strict=True)
        substitutes = {id(part): value for part, value in parts}
        for row in np.flatnonzero(task.kept[index]):
            condition = equations.inventory.conditions[row]
            gap = written_in(condition.expression, substitutes) - float(system.target[row])
            if pyo.is_potentially_variable(gap):
                gap = gap / float(task.row_scale[index, row])
                model.conditions.add(gap == 0 if condition.equality else gap <= 0)
        measured.append(_objects(written_in(part, substitutes) for part in equations.inventory.measured))
    for (first, second), terms in zip(layout.link_places.tolist(), layout.link_terms.tolist(), strict=True):
        model.conditions.add(terms[0] + terms[1] * model.steps[first] + terms[2] * model.steps[second] == 0)
    costs = problem.costs(np.frompyfunc(task.loss.expression, 1, 1), np.array(measured), guess.hidden)
    objective = costs.sum() + problem.prior_cost(guess.points[0, equations.own :])
    model.objective = pyo.Objective(expr=objective / task.stretch**2)
    return model


def _objects(items: Any) -> Floats:
    return np.fromiter(items, dtype=object)
