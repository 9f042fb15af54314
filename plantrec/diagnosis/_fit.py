"""The least-squares algebra of one linearised period, and of the parameters that periods share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.diagnosis.algebra._rank import TRACE_TOLERANCE, decompose
from plantrec.diagnosis.algebra._structure import Structure


@dataclass(frozen=True, eq=False)
class Noise:
    """The covariance of the readings: diag(own²) + common commonᵀ."""

    own: Floats
    common: Floats

    @cached_property
    def sigma(self) -> Floats:
        return np.asarray(np.hypot(self.own, np.linalg.norm(self.common, axis=1)))

    def times(self, matrix: Floats) -> Floats:
        """The covariance times a matrix."""
        return np.asarray(self.own[:, None] ** 2 * matrix + self.common @ (self.common.T @ matrix))

    def whiten(self, matrix: Floats) -> Floats:
        """L⁻¹ times a matrix, where L Lᵀ is the covariance."""
        whitened = matrix / self.sigma[:, None]
        linked = np.flatnonzero(self.common.any(axis=1))
        common = self.common[linked] / self.sigma[linked, None]
        correlation = np.diag((self.own / self.sigma)[linked] ** 2) + common @ common.T
        whitened[linked] = np.linalg.solve(np.linalg.cholesky(correlation), whitened[linked])
        return np.asarray(whitened)


class Fit:
    """One period, with the parameters held.

    `checks` turns the readings' errors into `dof` independent standard normal imbalances.
    """

    def __init__(self, structure: Structure, noise: Noise) -> None:
        self.structure, self.noise = structure, noise
        response = noise.whiten(structure.response)
        order = np.argsort(-np.linalg.norm(response, axis=1))  # heavy rows first keeps QR accurate for the light ones
        basis, triangle = np.linalg.qr(response[order], mode="complete")
        rank = response.shape[1]
        rotated = basis.T @ noise.whiten(np.eye(len(order)))[order]
        self._estimates = rotated[:rank]
        self.checks = rotated[rank:] * structure.redundant
        self._spread = np.linalg.solve(triangle[:rank].T, structure.seen.T).T
        self.information = self.checks @ structure.parameter_response * structure.felt

    def root(self, outputs: Floats) -> Floats:
        """A matrix whose rows' squared lengths are the outputs' variances."""
        return np.asarray((outputs * self.structure.scale) @ self._spread)

    def gain(self, outputs: Floats) -> Floats:
        """How much each output moves with each reading."""
        return np.asarray(self.root(outputs) @ self._estimates)

    @cached_property
    def drift(self) -> Floats:
        """How the period's answer moves with the parameters, in balanced coordinates."""
        structure = self.structure
        correction = self._spread @ (self._estimates @ structure.parameter_response)
        return np.asarray(structure.follow / structure.parameter_scale - correction)


class SharedFit:
    """The parameters, informed by every period and by priors (infinite `prior_sigma` where there is none).

    Periods meet only here, so the work grows in step with their number.
    """

    def __init__(self, fits: Sequence[Fit], prior_sigma: Floats) -> None:
        if not len(prior_sigma):
            self.root = self.blind = np.zeros((0, 0))
            self.identified: Flags = np.zeros(0, dtype=bool)
            self.dof = sum(fit.structure.dof for fit in fits)
            return
        priors = np.diag(1 / prior_sigma)[np.isfinite(prior_sigma)]
        information = np.vstack([*(fit.information for fit in fits), priors])
        ties = np.vstack([fit.structure.ties for fit in fits])
        lengths = np.linalg.norm(information, axis=0)
        scale = np.divide(1, lengths, out=fits[0].structure.parameter_scale.copy(), where=lengths > 0)
        ties = ties[ties.any(axis=1)] * scale
        _, values, right = decompose(ties / np.linalg.norm(ties, axis=1, keepdims=True), full=len(ties) < len(scale))
        free = right[:, len(values) :]
        _, values, right = decompose(information * scale @ free, full=len(information) < len(scale))
        self.root = scale[:, None] * (free @ right[:, : len(values)] / values)
        blind = free @ right[:, len(values) :]
        self.identified = np.linalg.norm(blind, axis=1) <= TRACE_TOLERANCE
        self.blind = scale[:, None] * blind
        self.dof = len(information) - len(values)

    def spread(self, fit: Fit, outputs: Floats) -> Floats:
        """The standard deviation of each output of a period; NaN where it is unobservable."""
        structure = fit.structure
        through_parameters = (outputs * structure.scale) @ (fit.drift @ self.root)
        sigma = np.linalg.norm(np.hstack([fit.root(outputs), through_parameters]), axis=1)
        known = structure.observable(outputs) & ~structure.moves(outputs, fit.drift @ self.blind)
        return np.where(known, sigma, np.nan)

    def gain(self, fit: Fit, outputs: Floats) -> Floats:
        """How much each output of a period moves with each of its readings."""
        through_parameters = (outputs * fit.structure.scale) @ fit.drift
        return np.asarray(fit.gain(outputs) + through_parameters @ self.parameter_gain(fit))

    def parameter_gain(self, fit: Fit) -> Floats:
        """How much each parameter moves with each of a period's readings."""
        return np.asarray(self.root @ ((fit.information @ self.root).T @ fit.checks))

    def precision(self, fit: Fit) -> Floats:
        """W, the covariance of V⁻¹ times a period's adjustments. A meter that nothing checks has a row of zeros."""
        absorbed = fit.checks.T @ (fit.information @ self.root)
        precision = fit.checks.T @ fit.checks - absorbed @ absorbed.T
        checked = np.diag(precision) > 1e-8 * np.sum(fit.checks**2, axis=0)
        return np.asarray(precision * np.outer(checked, checked))
