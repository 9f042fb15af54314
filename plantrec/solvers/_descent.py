"""Levenberg-Marquardt along the equations: every point that it accepts obeys them, and fits better than the last."""

import numpy as np

from plantrec.solvers._joint import Joint

UNDAMPED = 1e-10  # so little that it only keeps what no meter sees from moving
_MOST_STEPS = 60  # IPOPT takes over afterwards, so this need not reach the minimum
_MOST_CLOSING_STEPS = 8
_DAMPING_RISE, _DAMPING_FALL = 10.0, 5.0
_FIRST_DAMPING = 1e-3  # of the objective, once an undamped step has failed


def negligible(objective: float) -> float:
    """A fall of the objective too small to matter.

    A fall of 1e-3 is a move of a twentieth of a sigma. Where the sigmas are so generous that the whole objective is
    below 1, it is a thousandth of that. The other two terms allow for rounding.
    """
    return 1e-3 * min(objective, 1.0) + 1e-7 * objective + 1e-9


def descend(start: Joint) -> tuple[Joint, bool]:
    """The lowest point reached from a feasible one, and whether no step leads further down from there."""
    best, damping = start, UNDAMPED
    for _ in range(_MOST_STEPS):
        step = best.downhill(damping)
        if not step.fall > negligible(best.objective):
            return best, True
        trial = closed(best.moved(step.move))
        if trial is not None and trial.objective < best.objective:
            best, damping = trial, max(damping / _DAMPING_FALL, UNDAMPED)
        elif damping == UNDAMPED:
            damping = max(_FIRST_DAMPING * best.objective, _DAMPING_RISE * UNDAMPED)
        else:
            damping *= _DAMPING_RISE
    return best, False


def closed(joint: Joint) -> Joint | None:
    """A point nearby that obeys the conditions, if Newton's method finds one. The parameters move only if they must."""
    for count in range(_MOST_CLOSING_STEPS):
        if not joint.finite:
            return None
        if joint.feasible:
            return joint
        move = joint.closing(UNDAMPED, parameters=count >= _MOST_CLOSING_STEPS // 2).move
        if not np.isfinite(move).all():
            return None
        joint = joint.moved(move)
    return None
