"""What one period's equations and meters determine and check, whatever the sigmas are."""

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.diagnosis.algebra._rank import RANK_TOLERANCE, TRACE_TOLERANCE, balance, decompose, solve_rows


class Structure:
    """Built from the Jacobians of the equations and the meters. The last `shared` columns are parameters.

    A move that keeps the equations is `seen` t + `blind` u + `follow` dθ, where the meters notice every t and no u.
    All three are in balanced coordinates: the variables divided by `scale`.
    """

    def __init__(self, equations: Floats, meters: Floats, scale: Floats, shared: int = 0) -> None:
        row_factors, self.scale = balance(np.vstack([equations, meters]), scale)
        equations = row_factors[: len(equations), None] * equations * self.scale
        meter_factors = row_factors[len(equations) :, None]
        meters = meter_factors * meters * self.scale
        own = len(scale) - shared

        null, answers, unanswered = solve_rows(equations[:, :own], equations[:, own:])
        self.follow = np.vstack([-answers, np.eye(shared)])
        self.parameter_scale = self.scale[own:]
        self.ties = _cleaned(unanswered) / self.parameter_scale  # what the equations ask of the parameters alone
        free = np.vstack([null, np.zeros((shared, null.shape[1]))])

        left, values, right = decompose(meters @ free)
        rank = len(values)
        self.seen, self.blind = free @ right[:, :rank], free @ right[:, rank:]
        self.dof = len(meters) - rank
        self.redundant: Flags = np.linalg.norm(left[:, rank:], axis=1) > TRACE_TOLERANCE
        self.response = _cleaned(meters @ self.seen, 1e-14) / meter_factors
        effect = meters @ self.follow
        self.parameter_response = effect / meter_factors / self.parameter_scale
        unexplained = np.linalg.norm(left[:, rank:].T @ effect, axis=0)
        self.felt: Flags = unexplained > RANK_TOLERANCE * np.linalg.norm(self.follow, axis=0)

    def observable(self, outputs: Floats) -> Flags:
        """Whether the readings determine each output, given by its gradient, when the parameters are known."""
        return ~self.moves(outputs, self.blind)

    def moves(self, outputs: Floats, directions: Floats) -> Flags:
        """Whether each output changes along any of these directions, in balanced coordinates."""
        scaled = outputs * self.scale
        change = np.linalg.norm(scaled @ (directions / np.linalg.norm(directions, axis=0)), axis=1)
        return np.asarray(change > TRACE_TOLERANCE * np.linalg.norm(scaled, axis=1))


def _cleaned(matrix: Floats, tolerance: float = RANK_TOLERANCE) -> Floats:
    return np.where(np.abs(matrix) > tolerance, matrix, 0.0)
