"""Reconciliation with uncertain models, as Zhang & Rong (2005), section 3.3, use it for scheduled nodes."""

from collections.abc import Sequence

import numpy as np

from plantrec._errors import InputError, listing
from plantrec.reconciliation._judgement import Judgement
from plantrec.reconciliation._linear import Linear, Linearised, stated_weighting
from plantrec.reconciliation._nodal import raw_point
from plantrec.reconciliation._screening import Screening
from plantrec.reconciliation.methods._method import Estimate, Method, Values
from plantrec.solvers._problem import Problem
from plantrec.solvers._solver import Solver


class UncertainModel(Method):
    """x̂ = x − V Mᵀ (M V Mᵀ)⁻¹ ((1 − β) ∘ r), the fixed point of the paper's iteration, which itself divides by zero.

    The shares θ are the measured variables that no balance holds directly. They stay as read, and each balance keeps
    the part β of its imbalance r that their uncertainty can answer for. Bounds are not kept.
    """

    @property
    def _description(self) -> dict[str, object]:
        return {"name": "uncertain-model"}

    def _estimate(
        self, solver: Solver, problem: Problem, screening: Screening, judgements: Sequence[Judgement]
    ) -> Estimate:
        if problem.equations.shared:
            raise InputError("uncertain-model estimates no parameters. Choose another estimator.")
        return Estimate(screening.plain, [_adjust(screening.plain)])


def _adjust(plain: Linearised) -> Values:
    linear, period, equations = plain.periods[0], plain.problem.periods[0], plain.problem.equations
    raw, known, sensitivity = raw_point(linear.local, linear.scale, linear.weighting, period.centre)
    if not known.all():
        unknown = listing(equations.names[index] for index in np.flatnonzero(~known))
        raise InputError(f"uncertain-model needs every flow measured or scheduled, which {unknown} is not.")
    noise, movable = linear.fit.noise, raw.system.movable
    rows = np.array([row for row in raw.system.equalities if equations.inventory.conditions[row].balance], dtype=int)
    in_balances = equations.columns[np.isin(equations.rows, rows)]
    is_flow = np.isin(equations.meters, equations.rows[np.isin(equations.columns, in_balances)])[linear.used]
    response = raw.jacobian(rows, movable) @ sensitivity[movable]
    flows = np.where(np.abs(response) > 1e-12 * np.abs(response[:, is_flow]).max(initial=0), response, 0) * is_flow
    own, whole = (np.sqrt(np.sum(part.T * noise.times(part.T), axis=0)) for part in (flows, response))
    weights = np.divide(1, own, out=np.zeros(len(own)), where=own > 0)
    flows, closed = weights[:, None] * flows, np.divide(own, whole, out=np.zeros(len(own)), where=own > 0)
    spread = noise.times(flows.T) * is_flow[:, None]
    gain = spread @ np.linalg.pinv(flows @ spread, rcond=1e-12, hermitian=True) * (weights * closed)
    readings = period.centre.copy()
    readings[linear.used] = raw.measured[linear.used] - gain @ raw.values[rows]
    answer, _, sensitivity = raw_point(linear.local, linear.scale, linear.weighting, readings)
    final = Linear(answer, linear.scale, stated_weighting(period, plain.problem.correlation))
    moves = final.outputs @ sensitivity[final.free] @ (np.eye(len(gain)) - gain @ response)
    warnings = ["uncertain-model leaves open, on purpose, the balances that hold a scheduled flow."]
    if (outside := (answer.point < answer.system.lower) | (answer.point > answer.system.upper)).any():
        warnings.append(f"Outside the bounds: {listing(equations.names[index] for index in np.flatnonzero(outside))}.")
    return Values(final.local, final.scale, np.sqrt(np.sum(moves.T * noise.times(moves.T), axis=0)), warnings=warnings)
