"""Least squares among the meters of a large plant, for one covariance V. With C the checks, W = Cᵀ (C V Cᵀ)⁻¹ C."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from plantrec._arrays import Floats, Indices
from plantrec.diagnosis.algebra._fronts import Factor
from plantrec.diagnosis.algebra._reduction import Reduction


class SparseFit:
    def __init__(self, reduction: Reduction, covariance: Any) -> None:
        self.reduction, self.covariance, self._checks = reduction, sparse.csr_matrix(covariance), reduction.checks
        self._factor = Factor(reduction.tree(covariance), self._checks @ self.covariance @ self._checks.T)

    def widened(self, variances: Floats) -> "SparseFit":
        return SparseFit(self.reduction, self.covariance + sparse.diags(variances)) if variances.any() else self

    def pull(self, adjustments: Floats) -> Floats:
        return np.asarray(self._checks.T @ self._factor.solve(self._checks @ adjustments))

    @cached_property
    def precision(self) -> Floats:
        """The diagonal of W."""
        return self._factor.diagonal(self._checks)

    def precision_among(self, meters: Indices) -> Floats:
        checks, counts = self._checks, self._counts[meters]
        entries = np.repeat(checks.indptr[meters] - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        rows, places = np.unique(checks.indices[entries], return_inverse=True)
        vectors = np.zeros((len(rows), len(meters)))
        vectors[places, np.repeat(np.arange(len(meters)), counts)] = checks.data[entries]
        return self._factor.block(rows, vectors)

    @cached_property
    def _counts(self) -> Indices:
        return np.asarray(np.diff(self._checks.indptr))

    def removed(self, forms: Any) -> Floats:
        """How much reconciling takes off the variance of each of these sums of readings."""
        return self._factor.diagonal(self._checks @ self.covariance @ forms.T)

    def variances(self, forms: Any) -> Floats:
        return np.asarray(np.maximum(quadratic(forms, self.covariance) - self.removed(forms), 0))


def quadratic(forms: Any, matrix: Any) -> Floats:
    """f M fᵀ for each row f."""
    return np.asarray((forms @ matrix).multiply(forms).sum(axis=1))[:, 0]
