"""Naming the equations, bounds and exact readings that contradict one another."""

import numpy as np

from plantrec._arrays import Floats, Indices
from plantrec._errors import listing
from plantrec.solvers._starts import row_scales
from plantrec.solvers._system import Local, System

_NEAR = 1e-3  # in units of scale: how far a nonlinear condition's tangent is trusted
_NO_VIOLATION = 1e-7  # in units of the conditions' reach; the linear program's own tolerance
_NO_PRICE = 1e-9


def outside_bounds(system: System) -> str | None:
    """Whether an exact reading lies outside its variable's bounds."""
    state = system.state
    for index in np.flatnonzero((system.lower < state.lower) | (system.upper > state.upper)):
        value, name = system.lower[index], system.equations.names[index]
        side, bound = ("lower", state.lower[index]) if value < state.lower[index] else ("upper", state.upper[index])
        return f"The exact reading {name} = {value:g} contradicts its {side} bound of {bound:g}."
    return None


def linear_conflict(local: Local, scale: Floats) -> str | None:
    """A contradiction among the linear conditions and the bounds, which is a proof."""
    system = local.system
    rows = np.flatnonzero(system.applies & ~system.equations.nonlinear_rows[system.equations.conditions])
    found = _conflict(local, scale, rows, np.inf) if local.broken(scale)[rows].any() else None
    return found and f"These cannot all hold: {found}."


def local_conflict(local: Local, scale: Floats, to_start: list[str]) -> str:
    """What stands in the way at a point where the solver could come no nearer to the conditions."""
    rows = np.flatnonzero(local.system.applies & np.isfinite(local.excess))
    found = _conflict(local, scale, rows, _NEAR) or _describe(local, np.flatnonzero(local.broken(scale)), [])
    advice = f"give better start values for {listing(to_start)}" if to_start else "give better start values"
    return f"No values were found for which these all hold: {found}. If there are some, {advice}."


def _conflict(local: Local, scale: Floats, rows: Indices, radius: float) -> str | None:
    """Minimise the linearised violation. The conditions and bounds with a price are the ones in conflict."""
    from scipy import optimize, sparse

    system, free = local.system, ~local.system.held
    sizes = row_scales(local, scale)[rows]
    matrix = sparse.csr_matrix(sparse.diags(1 / sizes) @ local.sparse_jacobian(rows, free) @ sparse.diags(scale[free]))
    matrix.data = np.nan_to_num(matrix.data, posinf=0, neginf=0)
    lower, upper = (((bound - local.point) / scale)[free] for bound in (system.lower, system.upper))
    radii = np.where(system.equations.nonlinear_columns[free], radius, np.inf)
    identity = sparse.identity(len(rows))
    answer = optimize.linprog(
        np.concatenate([np.zeros(len(lower)), system.equations.equality[rows], np.ones(len(rows))]),
        A_eq=sparse.hstack([matrix, identity, -identity]),
        b_eq=(system.target[rows] - local.values[rows]) / sizes,
        bounds=[*zip(np.maximum(lower, -radii), np.minimum(upper, radii), strict=True), *[(0, None)] * 2 * len(rows)],
        method="highs-ds",
    )
    if not answer.success or answer.fun < _NO_VIOLATION:
        return None
    names, bounds = np.array(system.equations.names)[free], []
    for sign, prices, limit, room in (
        (">=", answer.lower, system.lower, -lower),
        ("<=", answer.upper, system.upper, upper),
    ):
        priced = (np.abs(prices.marginals[: len(lower)]) > _NO_PRICE) & (room <= radii)
        bounds += [f"{name} {sign} {value:g}" for name, value in zip(names[priced], limit[free][priced], strict=True)]
    return _describe(local, rows[np.abs(answer.eqlin.marginals) > _NO_PRICE], bounds)


def _describe(local: Local, rows: Indices, bounds: list[str]) -> str:
    equations = local.system.equations
    involved = np.unique(equations.columns[np.isin(equations.rows, rows)])
    held = [f"{equations.names[index]} = {local.point[index]:g}" for index in involved if local.system.held[index]]
    names = list(dict.fromkeys(equations.inventory.conditions[row].name for row in rows))
    groups = (("equation", names), ("bound", bounds), ("exact value", held))
    return "; ".join(f"{kind}{'s' * (len(items) > 1)} {listing(items, most=30)}" for kind, items in groups if items)
