"""A sparse matrix as three arrays. It does without SciPy, whose import would double a small run's time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from plantrec._arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Slopes:
    """Entries in the same cell add up."""

    rows: Indices
    columns: Indices
    values: Floats
    shape: tuple[int, int]

    @classmethod
    def picking(cls, columns: Indices, width: int) -> Self:
        """A row for each of these columns, with a 1 there. A column of −1 gives an empty row."""
        rows = np.flatnonzero(columns >= 0)
        return cls(rows, columns[rows], np.ones(len(rows)), (len(columns), width))

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """One below the other."""
        starts = np.cumsum([0, *(part.shape[0] for part in parts)])
        rows = np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=False)])
        columns = np.concatenate([part.columns for part in parts])
        values = np.concatenate([part.values for part in parts])
        return cls(rows, columns, values, (int(starts[-1]), parts[0].shape[1]))

    def take(self, rows: Indices) -> Self:
        """These rows, each at most once, in this order."""
        place = np.full(self.shape[0], -1)
        place[rows] = np.arange(len(rows))
        kept = place[self.rows] >= 0
        return type(self)(place[self.rows[kept]], self.columns[kept], self.values[kept], (len(rows), self.shape[1]))

    def __add__(self, other: Self) -> Self:
        rows = np.append(self.rows, other.rows)
        columns = np.append(self.columns, other.columns)
        return type(self)(rows, columns, np.append(self.values, other.values), self.shape)

    def __matmul__(self, other: Self) -> Self:
        """The product, with one entry in each cell."""
        order = np.argsort(other.rows, kind="stable")
        lengths = np.bincount(other.rows, minlength=other.shape[0])
        starts = np.cumsum(lengths) - lengths
        counts = lengths[self.columns]
        left = np.repeat(np.arange(len(counts)), counts)
        right = order[spans(starts[self.columns], counts)]
        width = max(other.shape[1], 1)
        cells, cell_of = np.unique(self.rows[left] * width + other.columns[right], return_inverse=True)
        values = np.bincount(cell_of, self.values[left] * other.values[right], len(cells))
        rows, columns = np.divmod(cells, width)
        return type(self)(rows, columns, values, (self.shape[0], other.shape[1]))

    def dense(self) -> Floats:
        height, width = self.shape
        flat = np.bincount(self.rows * width + self.columns, self.values, height * width)
        return flat.astype(float, copy=False).reshape(self.shape)

    def sparse(self) -> Any:
        """As SciPy's, by rows."""
        from scipy import sparse

        matrix = sparse.csr_matrix((self.values, (self.rows, self.columns)), self.shape)
        matrix.eliminate_zeros()
        return matrix


def spans(starts: Indices, lengths: Indices) -> Indices:
    """The ranges with these starts and lengths, laid end to end."""
    return np.asarray(np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum()))
