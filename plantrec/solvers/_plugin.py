"""The IPOPT inside CasADi's wheel as a Pyomo solver, for any model with any objective."""

from collections.abc import Mapping
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, Self

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch, ComponentMap
from pyomo.opt import SolverFactory, SolverResults, SolverStatus, TerminationCondition

from plantrec._arrays import Floats
from plantrec._errors import InputError, listing, located
from plantrec._translate import Translator
from plantrec.model._equations import FIXED_TOLERANCE
from plantrec.solvers._interrupts import interruptible

_NAMES = ("ipopt", "ipopt_v2")  # IDAES's older routines call the first, and its initialisers the second
_QUIET = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
# Options of the executable's own interface, and linear solvers that the wheel lacks.
_NOT_HERE = ("halt_on_ampl_error", "wantsol", "outlev", "linear_solver", "ma27_", "ma57_", "ma77_", "ma86_", "ma97_")
_STOPS = {
    "Solve_Succeeded": (SolverStatus.ok, TerminationCondition.optimal),
    "Solved_To_Acceptable_Level": (SolverStatus.ok, TerminationCondition.optimal),
    "Feasible_Point_Found": (SolverStatus.ok, TerminationCondition.optimal),
    "Infeasible_Problem_Detected": (SolverStatus.warning, TerminationCondition.infeasible),
    "Diverging_Iterates": (SolverStatus.warning, TerminationCondition.unbounded),
    "Maximum_Iterations_Exceeded": (SolverStatus.warning, TerminationCondition.maxIterations),
    "Maximum_CpuTime_Exceeded": (SolverStatus.warning, TerminationCondition.maxTimeLimit),
    "Maximum_WallTime_Exceeded": (SolverStatus.warning, TerminationCondition.maxTimeLimit),
}
_DISPLACED: dict[str, Any] = {}


def register_ipopt() -> None:
    """Make `SolverFactory("ipopt")`, and so IDAES, use the IPOPT that pip installed. No executable is then needed.

    The solver `pyomo:ipopt` still means the executable.
    """
    for name in _NAMES:
        if name in SolverFactory:
            _DISPLACED.setdefault(name, SolverFactory.get_class(name))
        SolverFactory.register(name, "IPOPT through plantrec and CasADi")(Ipopt)


def outside_solver(name: str) -> Any:
    """What Pyomo would give had we registered nothing."""
    return _DISPLACED[name]() if name in _DISPLACED else SolverFactory(name)


class Ipopt:
    name = type = "ipopt"

    def __init__(self, options: Mapping[str, Any] | None = None, writer_config: Any = None, **_: Any) -> None:
        self.options: Any = Bunch(**dict(options or {}))
        self.config = SimpleNamespace(writer_config=dict(writer_config or {}))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: Mapping[str, Any] | None = None,
        timelimit: float | None = None,
        **_: Any,
    ) -> Any:
        """Where IPOPT ends is loaded, as the executable's answer is, unless it broke down. So are `dual` suffixes."""
        settings = {"sb": "yes", "print_level": 5 * bool(tee), "honor_original_bounds": "yes"}
        settings |= {"max_wall_time": timelimit} if timelimit else {}
        settings |= {
            key: _typed(key, value)
            for key, value in {**self.options, **(options or {})}.items()
            if not key.startswith(_NOT_HERE)
        }
        by_user = settings.get("nlp_scaling_method") == "user-scaling"
        if by_user:  # the factors are applied here, so IPOPT must add none
            settings["nlp_scaling_method"] = "none"
        with interruptible():
            program = _Program(model, scaled=by_user or bool(self.config.writer_config.get("scale_model")))
            stop, answer = program.solve(settings)
        results = SolverResults()
        results.solver.name, results.solver.message = self.name, stop.replace("_", " ")
        results.solver.status, results.solver.termination_condition = _STOPS.get(
            stop, (SolverStatus.error, TerminationCondition.internalSolverError)
        )
        if answer is not None and stop in _STOPS:
            if load_solutions:
                program.load(answer)
            else:
                program.store(answer, results)
        return results


class _Program:
    def __init__(self, model: Any, *, scaled: bool) -> None:
        self._model, self._symbols, self._constraints, self._broken = model, ComponentMap(), list[Any](), False
        self._factors = ComponentMap(_scaling_factors(model) if scaled else ())
        objectives, translate, rows = (
            list(model.component_data_objects(pyo.Objective, active=True)),
            Translator(self._symbol),
            [],
        )
        if len(objectives) > 1:
            raise InputError("the model has more than one active objective.")
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            with located(f"constraint {constraint.name}", joint=" "):
                body = translate(constraint.body)
            low, high = (
                default if end is None else end for end, default in ((constraint.lb, -np.inf), (constraint.ub, np.inf))
            )
            if body.is_constant():
                slack = FIXED_TOLERANCE * max(abs(float(body)), 1)
                self._broken |= not low - slack <= float(body) <= high + slack
            else:
                self._constraints.append(constraint)
                rows.append([self._factors.get(constraint, 1.0) * part for part in (body, low, high)])
        self._weight = float(objectives[0].sense) * self._factors.get(objectives[0], 1.0) if objectives else 1.0
        with located("the objective", joint=" "):
            self._objective = self._weight * translate(objectives[0].expr) if objectives else ca.SX(0)
        self._bodies, self._lower, self._upper = ([row[part] for row in rows] for part in range(3))

    def solve(self, settings: dict[str, Any]) -> tuple[str, dict[str, Floats] | None]:
        if self._broken or not self._symbols:
            return "Infeasible_Problem_Detected" if self._broken else "Solve_Succeeded", None
        variables, factors = list(self._symbols), self._scales(self._symbols)
        program = {
            "x": ca.vertcat(*self._symbols.values()),
            "f": self._objective,
            "g": ca.vertcat(ca.SX(0, 1), *self._bodies),
        }
        lower, upper = np.array([part.bounds for part in variables], dtype=float).T * factors
        start = np.nan_to_num(np.array([part.value for part in variables], dtype=float)) * factors
        try:
            solver = ca.nlpsol("model", "ipopt", program, {"ipopt": settings, "inputs_check": False, **_QUIET})
            found = solver(
                x0=start, lbx=np.fmax(lower, -np.inf), ubx=np.fmin(upper, np.inf), lbg=self._lower, ubg=self._upper
            )
        except RuntimeError as error:
            reason = str(error).splitlines()[-1].split(": ", 1)[-1]
            raise InputError(f"IPOPT refuses one of the options {listing(settings, most=30)}: {reason}") from None
        duals = -found["lam_g"].full()[:, 0] * self._scales(self._constraints) / self._weight
        return solver.stats()["return_status"], {"values": found["x"].full()[:, 0] / factors, "duals": duals}

    def load(self, answer: dict[str, Floats]) -> None:
        for variable, value in zip(self._symbols, answer["values"].tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        if isinstance(duals := getattr(self._model, "dual", None), pyo.Suffix) and duals.import_enabled():
            duals.update(zip(self._constraints, answer["duals"].tolist(), strict=True))

    def store(self, answer: dict[str, Floats], results: Any) -> None:
        """For `model.solutions.load_from`."""
        solution, results._smap = results.solution.add(), pyo.SymbolMap()
        solution._cuid = False
        for index, (variable, value) in enumerate(zip(self._symbols, answer["values"].tolist(), strict=True)):
            results._smap.addSymbol(variable, f"v{index}")
            solution.variable[f"v{index}"] = {"Value": value}
        for index, (constraint, dual) in enumerate(zip(self._constraints, answer["duals"].tolist(), strict=True)):
            results._smap.addSymbol(constraint, f"c{index}")
            solution.constraint[f"c{index}"] = {"Dual": dual}

    def _scales(self, parts: Any) -> Floats:
        return np.array([self._factors.get(part, 1.0) for part in parts], dtype=float)

    def _symbol(self, part: Any) -> Any:
        if not part.is_variable_type() or part.fixed:
            if (value := part(exception=False)) is None:
                raise InputError(f"uses {part.name}, which is fixed but has no value.")
            return ca.SX(float(value))
        if not part.is_continuous():
            raise InputError(f"uses {part.name}, which is discrete. Fix it, or make it continuous.")
        if part not in self._symbols:
            self._symbols[part] = ca.SX.sym("x")
        return self._symbols[part] / self._factors.get(part, 1.0)


def _typed(key: str, value: Any) -> Any:
    """The executable takes every option as text, so scripts give numbers so too."""
    for kind in (int, float) if isinstance(value, str) and "file" not in key else ():
        with suppress(ValueError):
            return kind(value)
    return value


def _scaling_factors(model: Any) -> list[tuple[Any, float]]:
    suffixes = (
        each for each in model.component_data_objects(pyo.Suffix, active=True) if each.local_name == "scaling_factor"
    )
    return [(part, abs(float(factor))) for suffix in suffixes for part, factor in suffix.items() if factor]
