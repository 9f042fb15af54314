"""A multifrontal Cholesky factorisation that reveals dependent rows and gives chosen parts of the inverse.

SciPy can solve with a sparse matrix, but has no way to the entries of its inverse short of a solve for each.
"""

import heapq
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from plantrec._arrays import Flags, Floats, Indices
from plantrec._errors import InputError

_NODE = 48  # rows eliminated together
_MOST_CELLS = 2e8  # in all fronts
_DEPENDENT = 1e-11  # a pivot, against its row's diagonal entry


class Tree:
    """The order of elimination for a symmetric pattern. A node's front is its own rows and then its boundary.

    Children come before their parents, and rows are renumbered by `place` so that each node's own are consecutive.
    """

    def __init__(self, pattern: Any) -> None:
        size = pattern.shape[0]
        pattern = sparse.csc_matrix(abs(pattern) + sparse.identity(size))
        order = np.array(_sparsity(pattern).amd() if size else [], dtype=int)
        label = np.empty(size, dtype=int)
        label[order] = _subtrees(_sparsity(pattern[order][:, order]).etree() if size else [])
        self._arrange(pattern, label)
        # A dense core is a chain of nodes that are each nearly their parent's front; one front serves them all.
        merged = np.arange(len(self.fronts))
        for node in reversed(range(len(merged))):
            boundary, parent = len(self.fronts[node]) - self.sizes[node], self.parent[node]
            if boundary > 4 * _NODE and boundary > 0.9 * len(self.fronts[parent]):
                merged[node] = merged[parent]
        self._arrange(pattern, merged[self.node[self.place]])
        if sum(len(front) ** 2 for front in self.fronts) > _MOST_CELLS:
            raise InputError("the plant is too large for one so tightly interconnected. Reconcile it in sections.")

    def _arrange(self, pattern: Any, label: Indices) -> None:
        self.order = np.argsort(label, kind="stable")
        self.place, self.node = np.argsort(self.order), np.unique(label, return_inverse=True)[1][self.order]
        self.sizes = np.bincount(self.node)
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        pattern = sparse.csc_matrix(pattern[self.order][:, self.order])
        self.fronts: list[Indices] = []
        self.parent, waiting = np.full(len(self.sizes), -1), dict[int, list[Indices]]()
        for node, (start, end) in enumerate(zip(self.starts[:-1], self.starts[1:], strict=True)):
            rows = np.concatenate(
                [pattern.indices[pattern.indptr[start] : pattern.indptr[end]], *waiting.pop(node, [])]
            )
            self.fronts.append(front := np.unique(rows[rows >= start]))
            if len(front) > end - start:
                self.parent[node] = self.node[front[end - start]]
                waiting.setdefault(int(self.parent[node]), []).append(front[end - start :])

    def in_parent(self, node: int) -> Indices:
        return np.searchsorted(self.fronts[self.parent[node]], self.fronts[node][self.sizes[node] :])


def _sparsity(pattern: Any) -> Any:
    pattern = sparse.csc_matrix(pattern).sorted_indices()
    return ca.Sparsity(*pattern.shape, pattern.indptr.tolist(), pattern.indices.tolist())


def _subtrees(parents: list[int]) -> Indices:
    """Cut the elimination tree into connected parts of at most _NODE rows, each labelled by its top row."""
    sizes, top = [1] * len(parents), list(range(len(parents)))
    for row, parent in enumerate(parents):
        if parent >= 0 and sizes[row] + sizes[parent] <= _NODE:
            sizes[parent] += sizes[row]
            top[row] = parent
    for row in reversed(range(len(top))):
        top[row] = top[top[row]]
    return np.array(top, dtype=int)


@dataclass(frozen=True, eq=False)
class _Pivot:
    half: Floats  # halfᵀ half is the inverse of the node's own block
    multipliers: Floats  # what eliminating its own rows takes from the boundary


class Factor:
    """Of a positive semidefinite matrix whose pattern the tree covers. With `reveal`, dependent rows are dropped."""

    def __init__(self, tree: Tree, matrix: Any, *, reveal: bool = False) -> None:
        self.tree, self._pivots, self._inverse = tree, list[_Pivot](), list[Floats]()
        matrix = sparse.csc_matrix(sparse.csc_matrix(matrix)[tree.order][:, tree.order])
        lengths = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
        columns = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        dependent, updates = np.zeros(len(lengths), dtype=bool), dict[int, list[tuple[int, Floats]]]()
        for node, front in enumerate(tree.fronts):
            (start, end), own = tree.starts[node : node + 2], tree.sizes[node]
            entries = np.arange(matrix.indptr[start], matrix.indptr[end])
            entries, block = entries[matrix.indices[entries] >= start], np.zeros((len(front), len(front)))
            block[np.searchsorted(front, matrix.indices[entries]), columns[entries] - start] = matrix.data[entries]
            for child, update in updates.pop(node, []):
                block[np.ix_(*[tree.in_parent(child)] * 2)] += update
            half, dependent[start:end] = _half_inverse(block[:own, :own], lengths[start:end], reveal)
            lower = block[own:, :own] @ half.T
            self._pivots.append(_Pivot(half, lower @ half))
            if len(lower):
                updates.setdefault(tree.parent[node], []).append((node, block[own:, own:] - lower @ lower.T))
        self.dependent: Flags = dependent[tree.place]

    def whiten(self, sides: Floats) -> Floats:
        """L⁻¹ times the sides, where L Lᵀ is the matrix. The rows come in the tree's order."""
        values = sides[self.tree.order].astype(float)
        for own, boundary, pivot in self._steps:
            values[boundary] -= pivot.multipliers @ values[own]
            values[own] = pivot.half @ values[own]
        return np.asarray(values)

    def solve(self, sides: Floats) -> Floats:
        """For a vector, or for each column of a matrix."""
        values = self.whiten(sides)
        for own, boundary, pivot in reversed(self._steps):
            values[own] = pivot.half.T @ values[own] - pivot.multipliers.T @ values[boundary]
        return np.asarray(values[self.tree.place])

    @cached_property
    def _steps(self) -> list[tuple[slice, Indices, _Pivot]]:
        """Each node's own rows, its boundary, and its pivot."""
        tree = self.tree
        nodes = zip(tree.starts.tolist(), tree.sizes.tolist(), tree.fronts, self._pivots, strict=False)
        return [(slice(start, start + size), front[size:], pivot) for start, size, front, pivot in nodes]

    def _inverse_on(self, node: int) -> Floats:
        """The inverse's entries among a front's rows, by Takahashi's recurrence from the top down."""
        if not self._inverse:
            self._inverse = [np.empty((0, 0))] * len(self._pivots)
            for each in reversed(range(len(self._pivots))):
                pivot, parent = self._pivots[each], self.tree.parent[each]
                above = (
                    self._inverse[parent][np.ix_(*[self.tree.in_parent(each)] * 2)] if parent >= 0 else np.empty((0, 0))
                )
                across = -above @ pivot.multipliers
                own = pivot.half.T @ pivot.half - pivot.multipliers.T @ across
                self._inverse[each] = np.vstack([np.hstack([own, across.T]), np.hstack([across, above])])
        return self._inverse[node]

    def block(self, rows: Indices, vectors: Floats) -> Floats:
        """Gᵀ S⁻¹ G for a G that is 0 but for these rows. It is eliminated only until one front holds what is left."""
        tree, total = self.tree, np.zeros((vectors.shape[1],) * 2)
        places, blocks, queue = tree.place[rows], dict[int, Floats](), list[int]()

        def add(node: int, where: Indices, values: Floats) -> None:
            if node not in blocks:
                blocks[node] = np.zeros((len(tree.fronts[node]), vectors.shape[1]))
                heapq.heappush(queue, node)
            blocks[node][where] += values

        for node in np.unique(tree.node[places]).tolist():
            mine = tree.node[places] == node
            add(node, places[mine] - tree.starts[node], vectors[mine])
        while queue:
            node = heapq.heappop(queue)
            values, own, pivot = blocks.pop(node), tree.sizes[node], self._pivots[node]
            if not queue:
                return np.asarray(total + values.T @ self._inverse_on(node) @ values)
            total += (whitened := pivot.half @ values[:own]).T @ whitened
            if tree.parent[node] >= 0:
                add(int(tree.parent[node]), tree.in_parent(node), values[own:] - pivot.multipliers @ values[:own])
        return total

    def diagonal(self, vectors: Any) -> Floats:
        """gᵀ S⁻¹ g for each column g of a sparse matrix. Most lie within one front, and are done together."""
        tree = self.tree
        placed = sparse.csc_matrix(sparse.csr_matrix(vectors)[tree.order]).sorted_indices()
        found, filled = np.zeros(placed.shape[1]), np.flatnonzero(np.diff(placed.indptr))
        lowest = tree.node[placed.indices[placed.indptr[filled]]]
        filled, lowest = filled[np.argsort(lowest, kind="stable")], np.sort(lowest)
        placed, edges = placed[:, filled], np.searchsorted(lowest, np.arange(len(tree.fronts) + 1))
        columns = np.repeat(np.arange(len(filled)), np.diff(placed.indptr))
        for node in np.unique(lowest):
            (first, last), front = edges[node : node + 2], tree.fronts[node]
            entries = slice(placed.indptr[first], placed.indptr[last])
            rows, which, data = placed.indices[entries], columns[entries] - first, placed.data[entries]
            where, dense = (
                np.minimum(np.searchsorted(front, rows), len(front) - 1),
                np.zeros((len(front), last - first)),
            )
            dense[where, which] = data
            found[filled[first:last]] = np.sum(dense * (self._inverse_on(node) @ dense), axis=0)
            for column in np.unique(which[front[where] != rows]):
                found[filled[first + column]] = self.block(
                    tree.order[rows[which == column]], data[which == column, None]
                )[0, 0]
        return found


def _half_inverse(block: Floats, lengths: Floats, reveal: bool) -> tuple[Floats, Flags]:
    scaled, half = block / np.outer(lengths, lengths), np.zeros(block.shape)
    tolerance = _DEPENDENT if reveal else 1e-300
    triangle, order, rank, _ = lapack.dpstrf(scaled, tol=tolerance, lower=1)
    kept = order[: rank if scaled.diagonal().max() > tolerance else 0] - 1
    if len(kept) < len(block) and not reveal:
        raise np.linalg.LinAlgError("the sigmas differ too widely for a plant of this size")
    if len(kept):
        half[: len(kept), kept] = np.tril(lapack.dtrtri(triangle[: len(kept), : len(kept)], lower=1)[0]) / lengths[kept]
    return half, ~np.isin(np.arange(len(block)), kept)


def dependent_rows(matrix: Any) -> Flags:
    """Of a sparse matrix whose entries are near 1."""
    gram = matrix @ matrix.T
    return Factor(Tree(abs(matrix) @ abs(matrix).T), gram, reveal=True).dependent


def solve_symmetric(matrix: Any, sides: Floats) -> Floats:
    """For a positive definite matrix, where no part of the inverse is wanted. NaN if it is singular."""
    if not len(sides):
        return sides
    symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    try:
        factor = splu(sparse.csc_matrix(matrix), **symmetric)
    except RuntimeError:
        return np.full(sides.shape, np.nan)
    answer = factor.solve(sides)
    return np.asarray(answer + factor.solve(sides - matrix @ answer))
