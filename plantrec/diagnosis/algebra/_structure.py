"""What a model's equations and meters determine and check, whatever the sigmas are."""

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.diagnosis.algebra._rank import TRACE_TOLERANCE, balance, decompose, null_space

_ROUNDING = 1e-14  # an entry of a balanced matrix below this is 0


class Structure:
    """Built from the dense Jacobians of the equations and the meters.

    A move that keeps the equations is `seen` t + `blind` u, where the meters notice every t and no u. Both are in
    balanced coordinates: the unknowns divided by `scale`. The meters move by `response` t.
    """

    def __init__(self, equations: Floats, meters: Floats, scale: Floats) -> None:
        row_factors, self.scale = balance(np.vstack([equations, meters]), scale)
        equation_factors, meter_factors = np.split(row_factors[:, None], [len(equations)])
        meters = meter_factors * meters * self.scale
        free = null_space(equation_factors * equations * self.scale)
        left, values, right = decompose(meters @ free)
        rank = len(values)
        self.seen = free @ right[:, :rank]
        self.blind = free @ right[:, rank:]
        self.dof = len(meters) - rank
        self.redundant: Flags = np.linalg.norm(left[:, rank:], axis=1) > TRACE_TOLERANCE
        response = meters @ self.seen
        self.response = np.where(np.abs(response) > _ROUNDING, response, 0.0) / meter_factors

    def observable(self, outputs: Floats) -> Flags:
        """Whether the readings determine each output, given by its gradient along the last axis."""
        scaled = outputs * self.scale
        change = np.linalg.norm(scaled @ self.blind, axis=-1)
        return np.asarray(change <= TRACE_TOLERANCE * np.linalg.norm(scaled, axis=-1))
