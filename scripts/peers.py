"""What a modeller would write without plantrec: the Cauchy objective in Pyomo, and in CasADi. Used by benchmark.py."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from plantrec._translate import Translator

CAUCHY = 2.3849


def cauchy(errors: ca.SX) -> ca.SX:
    return CAUCHY**2 / 2 * ca.log(1 + (errors / CAUCHY) ** 2)


def least_squares(errors: ca.SX) -> ca.SX:
    return errors**2 / 2


class PyomoPeer:
    """The model is built once, with mutable readings. Each solve starts from the last and runs the ipopt executable."""

    def __init__(self, model: pyo.ConcreteModel, measured: list, sigma: np.ndarray) -> None:
        self._model, self._solver = model, pyo.SolverFactory("ipopt")
        model.readings = pyo.Param(range(len(measured)), initialize=0.0, mutable=True)
        errors = [(model.readings[i] - part) / float(sigma[i]) for i, part in enumerate(measured)]
        model.misfit = pyo.Objective(expr=sum(CAUCHY**2 / 2 * pyo.log(1 + (error / CAUCHY) ** 2) for error in errors))
        self._direct = [(i, part) for i, part in enumerate(measured) if part.is_variable_type()]

    def solve(self, readings: np.ndarray) -> None:
        self._model.readings.store_values(dict(enumerate(readings.tolist())))
        for index, variable in self._direct:
            variable.set_value(float(readings[index]), skip_validation=True)
        self._solver.solve(self._model)


class CasadiPeer:
    """CasADi's IPOPT, compiled once with the readings as parameters, and started from the true state."""

    def __init__(self, model: pyo.ConcreteModel, measured: list, sigma: np.ndarray, rho=cauchy) -> None:
        variables = list(model.component_data_objects(pyo.Var))
        unknowns, readings = ca.SX.sym("x", len(variables)), ca.SX.sym("y", len(measured))
        translate = Translator(ComponentMap(zip(variables, ca.vertsplit(unknowns), strict=True)).__getitem__)
        errors = (readings - ca.vertcat(*map(translate, measured))) / sigma
        rows = [translate(row.body) - row.ub for row in model.component_data_objects(pyo.Constraint, active=True)]
        program = {"x": unknowns, "p": readings, "g": ca.vertcat(*rows)}
        program["f"] = ca.sum1(rho(errors))
        self._solver = ca.nlpsol(
            "peer",
            "ipopt",
            program,
            {"print_time": False, "show_eval_warnings": False, "ipopt": {"print_level": 0, "sb": "yes"}},
        )
        lower, upper = np.array([variable.bounds for variable in variables], dtype=float).T
        start = [variable.value for variable in variables]
        self._fixed = {"x0": start, "lbx": np.fmax(lower, -np.inf), "ubx": np.fmin(upper, np.inf), "lbg": 0, "ubg": 0}
        self._fixed = {key: ca.DM(value) for key, value in self._fixed.items()}

    def solve(self, readings: np.ndarray) -> None:
        self._solver(p=readings, **self._fixed)


def build_network(ends: list) -> tuple[pyo.ConcreteModel, list]:
    model, terms = pyo.ConcreteModel(), {}
    model.flow = pyo.Var(range(len(ends)), bounds=(0, None))
    for flow, (source, target) in zip(model.flow.values(), ends, strict=True):
        terms.setdefault(source, []).append(-flow)
        terms.setdefault(target, []).append(flow)
    model.balance = pyo.Constraint([node for node in terms if node], rule=lambda _, node: sum(terms[node]) == 0)
    return model, list(model.flow.values())
