"""An estimator's formula, traced once and normalised, with its derivative."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from plantrec._arrays import Floats
from plantrec._errors import InputError
from plantrec.estimators._rowwise import Rowwise

_NEAR_ZERO = 1e-7
_PROBES = np.array([0.0, 0.01, 0.3, 1.0, 2.0, 3.0, 5.0, 10.0, 100.0])


class Loss:
    """ρ shifted and scaled so that ρ(0) = 0 and ρ″(0) = 1."""

    def __init__(self, estimator: Any) -> None:
        self._formula = estimator.rho
        error = ca.SX.sym("error")
        raw = _trace(estimator, error)
        value, slope = (_on_array(error, part) for part in (raw, ca.gradient(raw, error)))
        self._shift = float(value(0.0))
        self._curvature = float(slope(_NEAR_ZERO)) / _NEAR_ZERO
        smooth = self._curvature > 0 and np.isclose(
            slope(_NEAR_ZERO * 10) / (_NEAR_ZERO * 10), self._curvature, 0.01, 0
        )
        if not (smooth and np.allclose(value(_PROBES), value(-_PROBES)) and np.all(slope(_PROBES) > -1e-12)):
            raise InputError(f"{estimator.name}: rho must be even, rise with |error|, and be smooth and curved at 0.")
        rho = (raw - self._shift) / self._curvature
        self.function = ca.Function("rho", [error], [rho])
        self.rho = _on_array(error, rho)
        self.psi = _on_array(error, ca.gradient(rho, error))
        size, (curvature, slope) = ca.fmax(ca.fabs(error), _NEAR_ZERO), ca.hessian(rho, error)
        weight = ca.fmax(ca.substitute(slope, error, size) / size, 0)
        self.weight = _on_array(error, weight)
        together = ca.vertcat(rho, slope, curvature, ca.if_else(size > _NEAR_ZERO, slope / error, 1))
        self._together = Rowwise(ca.Function("together", [error], [ca.cse(ca.densify(together))]))

    def all_at(self, errors: Floats) -> Floats:
        """ρ, ψ, ψ′ and the weight, in one pass."""
        return self._together(errors.reshape(-1, 1)).T.reshape(4, *errors.shape)

    def expression(self, error: Any) -> Any:
        """ρ of a Pyomo expression."""
        return (self._formula(error) - self._shift) / self._curvature

    @cached_property
    def efficiency(self) -> float:
        error = np.linspace(0, 3, 6001) ** 2  # dense near 0, where a narrow estimator changes
        density = np.exp(-(error**2) / 2) * np.sqrt(error)
        psi = self.psi(error)
        # E ψ′ = E[e ψ] for a normal e, which needs no second derivative at the kinks.
        return float(np.average(error * psi, weights=density) ** 2 / np.average(psi**2, weights=density))

    @cached_property
    def cut_off(self) -> float:
        errors = np.linspace(0, 30, 30_001)
        beyond = np.diff(self.psi(errors)) < -1e-12
        beyond = beyond if beyond.any() else self.weight(errors) < 0.5
        return max(float(errors[beyond.argmax()]), 1.96)

    @cached_property
    def convex(self) -> bool:
        return bool(np.all(np.diff(self.psi(np.geomspace(1e-3, 1e4, 400))) > -1e-9))

    @cached_property
    def quadratic(self) -> bool:
        return bool(np.allclose(self.weight(np.geomspace(1e-3, 1e12, 50)), 1.0))


def compile_loss(estimator: Any) -> Loss:
    # Keyed on the attributes too, so that a changed mutable estimator is traced again.
    state = repr(getattr(estimator, "__dict__", estimator))
    return Loss(estimator) if estimator.__hash__ is None else _cached_loss(estimator, state)


@lru_cache(maxsize=128)
def _cached_loss(estimator: Any, state: str) -> Loss:
    return Loss(estimator)


def _trace(estimator: Any, error: Any) -> Any:
    """ρ as a CasADi expression. A formula in Pyomo's own functions refuses CasADi symbols, so it is translated."""
    with warnings.catch_warnings(), suppress(Exception):
        warnings.simplefilter("ignore", FutureWarning)  # CasADi's notice about NumPy functions
        traced = ca.SX(estimator.rho(error))
        if np.isfinite(_on_array(error, traced)(_PROBES)).all():
            return traced
    from pyomo.core import Var

    from plantrec._translate import Translator

    variable = Var()
    variable.construct()
    try:
        return Translator(lambda _: error)(estimator.rho(variable))
    except Exception as failure:
        reason = str(failure).partition("\n")[0][:80]
        raise InputError(
            f"{estimator.name}: rho cannot be differentiated ({type(failure).__name__}: {reason}). "
            "Write it with arithmetic and plantrec.maths, using where() for branches."
        ) from failure


def _on_array(symbol: Any, expression: Any) -> Callable[[ArrayLike], Floats]:
    function = Rowwise(ca.Function("on_array", [symbol], [ca.densify(expression)]))

    def evaluate(error: ArrayLike) -> Floats:
        values = np.asarray(error, dtype=float)
        return function(values.reshape(-1, 1)).reshape(values.shape)[()]

    return evaluate
