"""The derivatives that IPOPT asks of a program."""

from typing import Any

import casadi as ca

from plantrec.solvers._program import Program


def derivatives(program: Program) -> dict[str, Any]:
    """The conditions with their slopes, and the Lagrangian's curvature, under the names of CasADi's options."""
    x, p = program.x, program.p
    factor, multipliers = type(x).sym("factor"), type(x).sym("multipliers", program.g.numel())
    if program.repeats:
        slopes, curvature = _from_one_period(program, factor, multipliers)
    else:
        slopes = ca.jacobian(program.g, x)
        curvature = ca.hessian(factor * program.f + ca.dot(multipliers, program.g), x)[0]
    return {
        "jac_g": ca.Function("slopes", [x, p], [program.g, slopes]),
        "hess_lag": ca.Function("curvature", [x, p, factor, multipliers], [ca.triu(curvature)]),
    }


def _from_one_period(program: Program, factor: Any, multipliers: Any) -> tuple[Any, Any]:
    """By the chain rule, so that one period is differentiated, however many there are."""
    periods, hidden = program.seen.shape[1], ca.vertcat(*program.hidden)

    def each_period(block: Any, inputs: list[Any], arguments: list[Any]) -> Any:
        side_by_side = ca.Function("block", inputs, [block]).map(periods)(*arguments)
        # Blocks along a diagonal store their entries in the same order as blocks side by side.
        return ca.sparsity_cast(side_by_side, ca.kron(ca.Sparsity.diag(periods), block.sparsity()))

    inputs = program.period.sx_in()
    conditions, seen = program.period(*inputs)
    spread = _selection(ca.vec(program.arguments[0]), program.x)
    slopes, seen_slopes = (
        each_period(ca.jacobian(output, inputs[0]), inputs, program.arguments) @ spread for output in (conditions, seen)
    )
    free_seen = ca.MX.sym("seen", *program.seen.shape)
    outer = ca.hessian(factor * program.objective(free_seen), ca.vertcat(ca.vec(free_seen), hidden))
    bend, pull = ca.Function("outer", [free_seen, hidden, program.p, factor], outer)(
        program.seen, hidden, program.p, factor
    )
    weights = ca.SX.sym("weights", conditions.numel() + seen.numel())
    of_periods = multipliers[: conditions.numel() * periods, 0]  # the links are linear, and add no curvature
    slopes = ca.vertcat(slopes, ca.jacobian(program.link_gaps, program.x))
    each_weight = ca.vertcat(
        ca.reshape(of_periods, conditions.numel(), periods), ca.reshape(pull[: free_seen.numel(), 0], free_seen.shape)
    )
    block = ca.hessian(ca.dot(weights, ca.vertcat(conditions, seen)), inputs[0])[0]
    inner = each_period(block, [*inputs, weights], [*program.arguments, each_weight])
    chain = ca.vertcat(seen_slopes, _selection(hidden, program.x))
    return slopes, spread.T @ inner @ spread + chain.T @ bend @ chain


def _selection(picked: Any, x: Any) -> Any:
    """The matrix that picks these entries out of x."""
    places = ca.Function("places", [x], [picked])(ca.DM(range(x.numel()))).full().ravel().astype(int).tolist()
    return ca.DM(ca.Sparsity.triplet(len(places), x.numel(), list(range(len(places))), places), 1)
