"""Small dense systems, one for each row of a stack."""

import numpy as np

from plantrec._arrays import Floats

_MOST_TABULATED = 60  # directions; up to this, one product with a table of pairs beats a product for each row


def normal_matrices(response: Floats, weights: Floats) -> Floats:
    """Mᵀ diag(weights) M for each row."""
    size = response.shape[2]
    if len(response) == 1 and size < len(weights) and size <= _MOST_TABULATED:
        return np.asarray((weights @ _pairs(response[0])).reshape(len(weights), size, size))
    return np.asarray((response.transpose(0, 2, 1) * weights[:, None, :]) @ response)


def sandwiched(outer: Floats, inner: Floats) -> Floats:
    """The diagonal of M C Mᵀ for each row."""
    size = outer.shape[2]
    if len(outer) == 1 and size < len(inner) and size <= _MOST_TABULATED:
        return np.asarray(inner.reshape(len(inner), size**2) @ _pairs(outer[0]).T)
    return np.asarray(np.einsum("...ij,...ij->...i", outer @ inner, outer))


def solve_stacked(matrices: Floats, sides: Floats) -> Floats:
    """NaN for a row whose matrix is singular."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        singular = ~np.isfinite(np.linalg.slogdet(matrices)[1])[:, None, None]
        regular = np.where(singular, np.eye(matrices.shape[1]), matrices)
        return np.asarray(np.where(singular, np.nan, np.linalg.solve(regular, sides)))


def invert_stacked(matrices: Floats) -> Floats:
    """NaN for a row whose matrix is singular."""
    return solve_stacked(matrices, np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape))


def _pairs(matrix: Floats) -> Floats:
    """For each row, the products of all pairs of its entries."""
    return np.asarray((matrix[:, :, None] * matrix[:, None, :]).reshape(len(matrix), matrix.shape[1] ** 2))
