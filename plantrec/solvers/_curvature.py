"""How each unknown enters the equations. Only some ways of entering make the answer depend on the start."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from plantrec._arrays import Flags, Indices
from plantrec.model._equations import Equations
from plantrec.solvers._problem import Problem


@dataclass(frozen=True, eq=False)
class Curvature:
    """The pairs of unknowns in which some condition or meter has a second derivative, each in both orders."""

    first: Indices
    second: Indices
    curved: Flags  # the unknowns paired with themselves: T in exp(−E/T), but neither factor of flow × assay

    def partners(self, unknowns: Flags) -> Flags:
        """The unknowns whose slopes depend on another one among these."""
        found = np.zeros(len(unknowns), dtype=bool)
        found[self.second[unknowns[self.first] & (self.first != self.second)]] = True
        return found


_KNOWN: WeakKeyDictionary[Equations, Curvature] = WeakKeyDictionary()


def curvature_of(equations: Equations) -> Curvature:
    if equations not in _KNOWN:
        _KNOWN[equations] = _traced(equations)
    return _KNOWN[equations]


def _traced(equations: Equations) -> Curvature:
    rows = np.concatenate([equations.conditions, equations.meters])
    rows = rows[equations.nonlinear_rows[rows]]
    first = second = np.zeros(0, dtype=int)
    if len(rows):
        point, inputs = equations.function.sx_in()
        functions = equations.function(point, inputs)[rows.tolist(), 0]
        mixture = ca.dot(ca.SX.sym("weights", len(rows)), functions)
        pattern = ca.jacobian_sparsity(ca.gradient(mixture, point), point)
        first, second = (np.array(index, dtype=int) for index in pattern.get_triplet())
    return Curvature(first, second, np.isin(np.arange(len(equations.unknowns)), first[first == second]))


def unread(problem: Problem) -> Flags:
    """(periods, unknowns): those that are free to move, and that no meter reads alone."""
    direct = problem.equations.direct
    found = np.array([~system.held for system in problem.systems])
    for flags, period in zip(found, problem.periods, strict=True):
        flags[direct[(direct >= 0) & ~np.isnan(period.centre)]] = False
    return found


def sensitive(problem: Problem) -> Flags:
    """(periods, unknowns): the curved ones that no reading starts. Flows are started well by the balances."""
    equations = problem.equations
    candidates = unread(problem) & equations.nonlinear_columns & ~equations.streams
    if candidates.any():  # otherwise the second derivatives need never be traced
        candidates &= curvature_of(equations).curved
    return np.asarray(candidates)


def needing_starts(problem: Problem) -> list[str]:
    """The names of the unknowns whose starts are likeliest to be why a solve failed."""
    equations = problem.equations
    nonlinear = unread(problem).any(axis=0) & equations.nonlinear_columns
    nonlinear &= ~equations.ruled & ~np.array([tag.hidden for tag in equations.tags])  # the units start these
    is_parameter = np.arange(len(nonlinear)) >= equations.own
    likely = nonlinear & (sensitive(problem).any(axis=0) | is_parameter)
    for group in (likely & np.isnan(problem.state.start), likely, nonlinear):
        if group.any():
            return [equations.names[column] for column in np.flatnonzero(group)]
    return []
