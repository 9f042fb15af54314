"""Functions that take numbers, NumPy arrays, Pyomo expressions and CasADi symbols alike.

A formula written with these and the arithmetic operators serves every solver.
"""

from typing import Any, TypeAlias

import numpy as np

__all__ = ["Expression", "absolute", "exp", "log", "sqrt", "where"]

Expression: TypeAlias = Any


def _library(value: Expression) -> Any:
    if type(value).__module__.startswith("casadi"):
        import casadi

        return casadi
    if hasattr(value, "is_potentially_variable"):
        import pyomo.core.expr

        return pyomo.core.expr
    return np


def exp(value: Expression) -> Expression:
    """e to the power of `value`."""
    return _library(value).exp(value)


def log(value: Expression) -> Expression:
    """The natural logarithm."""
    return _library(value).log(value)


def sqrt(value: Expression) -> Expression:
    """The square root."""
    return _library(value).sqrt(value)


def where(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    """`then` where the condition holds. Both branches are evaluated, so both must be finite."""
    library = _library(condition)
    if library is np:
        return library.where(condition, then, otherwise)[()]
    choose = library.if_else if library.__name__ == "casadi" else library.Expr_if
    return choose(condition, then, otherwise)


def absolute(value: Expression) -> Expression:
    """The magnitude, with slope 1 at zero.

    `abs` has slope 0 there, which erases the curvature of a smooth even formula just where solves start.
    """
    return where(value >= 0, value, -value)
