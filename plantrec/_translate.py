"""Pyomo expressions as CasADi expressions."""

import operator
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import casadi as ca
from pyomo.core.expr import numeric_expr, relational_expr
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from plantrec._errors import InputError

_FUNCTIONS = {
    "abs": ca.fabs,
    **{name: getattr(ca, name) for name in ("exp", "log", "log10", "sqrt", "ceil", "floor")},
    **{a + name + h: getattr(ca, a + name + h) for name in ("sin", "cos", "tan") for a in ("", "a") for h in ("", "h")},
}


def _below(left: Any, right: Any, strict: bool) -> Any:
    return left < right if strict else left <= right


def _between(node: Any, parts: list[Any]) -> Any:
    return ca.logic_and(_below(parts[0], parts[1], node.strict[0]), _below(parts[1], parts[2], node.strict[1]))


def _call(node: Any, parts: list[Any]) -> Any:
    if node.getname() not in _FUNCTIONS:
        return _refuse(node, parts)
    return _FUNCTIONS[node.getname()](*parts)


def _refuse(node: Any, parts: list[Any]) -> Any:
    raise InputError(f'uses "{node.getname()}", which cannot be differentiated. Write it out as a Pyomo expression.')


_RULES: dict[type, Callable[[Any, list[Any]], Any]] = {
    numeric_expr.SumExpression: lambda _, parts: reduce(operator.add, parts) if parts else ca.SX(0),
    numeric_expr.ProductExpression: lambda _, parts: parts[0] * parts[1],
    numeric_expr.DivisionExpression: lambda _, parts: parts[0] / parts[1],
    numeric_expr.PowExpression: lambda _, parts: parts[0] ** parts[1],
    numeric_expr.NegationExpression: lambda _, parts: -parts[0],
    numeric_expr.UnaryFunctionExpression: _call,
    numeric_expr.MaxExpression: lambda _, parts: reduce(ca.fmax, parts),
    numeric_expr.MinExpression: lambda _, parts: reduce(ca.fmin, parts),
    numeric_expr.Expr_ifExpression: lambda _, parts: ca.if_else(*parts),
    relational_expr.EqualityExpression: lambda _, parts: parts[0] == parts[1],
    relational_expr.InequalityExpression: lambda node, parts: _below(parts[0], parts[1], node.strict),
    relational_expr.RangedExpression: _between,
}


@cache
def _rule(kind: type) -> Callable[[Any, list[Any]], Any]:
    return next((rule for base, rule in _RULES.items() if issubclass(kind, base)), _refuse)


def plain_sum(expression: Any) -> list[tuple[Any, float]] | None:
    """(variable, factor) for each term, if the expression is nothing but a sum of different variables times numbers."""
    waiting, terms = [(expression, 1.0)], []
    while waiting:
        node, factor = waiting.pop()
        if isinstance(node, numeric_expr.SumExpression):
            waiting += [(part, factor) for part in node.args]
        elif isinstance(node, numeric_expr.NegationExpression):
            waiting.append((node.args[0], -factor))
        elif isinstance(node, numeric_expr.MonomialTermExpression) and isinstance(node.args[0], float | int):
            terms.append((node.args[1], factor * node.args[0]))
        elif getattr(node, "is_variable_type", bool)():
            terms.append((node, factor))
        elif not (isinstance(node, float | int) and node == 0):
            return None
    return terms if len({id(part) for part, _ in terms}) == len(terms) else None


class Translator:
    """Walks expressions, asking `symbol` for each variable and mutable parameter. A part met again is reused."""

    def __init__(self, symbol: Callable[[Any], Any]) -> None:
        self._symbol = symbol
        self.named: list[Any] = []  # the named expressions met
        self._seen: dict[int, tuple[Any, Any]] = {}  # holds each node too, so that its id is not given to another
        self._walker = StreamBasedExpressionVisitor(
            initializeWalker=self._enter, beforeChild=lambda _, child, __: self._enter(child), exitNode=self._leave
        )

    def __call__(self, expression: Any) -> Any:
        return self._walker.walk_expression(expression)

    def _enter(self, node: Any) -> tuple[bool, Any]:
        if node is None:
            raise InputError("uses an Expression that was never given a formula.")
        if not hasattr(node, "is_expression_type"):
            return False, ca.SX(float(node))
        if node.is_expression_type():
            return (False, self._seen[id(node)][1]) if id(node) in self._seen else (True, None)
        if node.is_variable_type() or node.is_parameter_type():
            return False, self._symbol(node)
        return False, ca.SX(float(node()))  # a constant, or a unit, which counts as 1

    def _leave(self, node: Any, parts: list[Any]) -> Any:
        named = node.is_named_expression_type()
        if named:
            self.named.append(node)
        self._seen[id(node)] = node, parts[0] if named else _rule(node.__class__)(node, parts)
        return self._seen[id(node)][1]
