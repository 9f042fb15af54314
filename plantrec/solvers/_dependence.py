"""Finding the equations that follow from the others, which IPOPT must not see."""

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.diagnosis.algebra._rank import balance_entries, dependent_rows
from plantrec.solvers._newton import close
from plantrec.solvers._system import Local


def typical_point(local: Local, scale: Floats, seed: int = 0) -> Local:
    """A point nearby that obeys the equations and is otherwise in no way special.

    u = θx, Σθ = 1 and Σu = x depend on one another only where they hold; at x = 0 still more seem to.
    """
    system = local.system
    if not system.equations.nonlinear_rows.any():
        return local
    # A scale may be as large as the value itself, and no flash survives a third more on its temperature.
    reach = np.where(np.abs(local.point) > scale / 10, np.minimum(scale, np.abs(local.point) / 100), scale)
    step = np.random.default_rng(seed).uniform(0.05, 0.3, len(scale)) * reach
    moved = np.where(local.point + step < system.upper, local.point + step, local.point - step)
    point = np.clip(moved, system.lower, system.upper)
    closed = close(system, point, system.movable, scale)
    return close(system, closed.point, ~system.held, scale) if closed.broken(scale).any() else closed


def independent_conditions(local: Local, scale: Floats) -> tuple[Flags, Flags]:
    """The conditions that a period needs for its own variables, and those that then still restrict the parameters."""
    system, equations = local.system, local.system.equations
    rows, local = system.equalities, local.denoised(scale)
    if equations.large:
        needed = _independent_when_large(local, scale, system.movable)
        parameters_are_free = not equations.shared or needed.all()
        if parameters_are_free or _independent_when_large(local, scale, ~system.held).sum() == needed.sum():
            return needed, np.zeros(len(system.applies), dtype=bool)
    # A linear equation holds everywhere what it holds here, so a nonlinear one goes first; then the last stated.
    expendable = equations.nonlinear_rows[rows] + np.arange(len(rows)) / max(len(rows), 1)
    jacobian = np.nan_to_num(local.jacobian(rows, ~system.held), posinf=0, neginf=0)
    own = system.movable[~system.held]
    spare = dependent_rows(jacobian[:, own], scale[system.movable], expendable)
    needed, ties = system.applies.copy(), np.zeros(len(system.applies), dtype=bool)
    needed[rows[spare]] = False
    if spare.any() and not own.all():
        ties[rows[spare & ~dependent_rows(jacobian, scale[~system.held], expendable + 2 * spare)]] = True
    return needed, ties


def _independent_when_large(local: Local, scale: Floats, unknowns: Flags) -> Flags:
    from plantrec.diagnosis.algebra._fronts import dependent_rows

    system, needed = local.system, np.array(local.system.applies)
    matrix = local.sparse_jacobian(system.equalities, unknowns).tocoo()
    matrix.data = np.nan_to_num(matrix.data, posinf=0, neginf=0)
    matrix.eliminate_zeros()
    rows, columns = balance_entries(matrix.row, matrix.col, matrix.data, matrix.shape[0], scale[unknowns])
    matrix.data *= rows[matrix.row] * columns[matrix.col]
    needed[system.equalities[dependent_rows(matrix.tocsr())]] = False
    return needed
