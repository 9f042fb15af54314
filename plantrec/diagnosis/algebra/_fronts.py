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
from plantrec.diagnosis.algebra._rank import TINY

_NODE = 48  # rows eliminated together
_MOST_CELLS = 2e8  # in all fronts
_DENSE_BOUNDARY = 4 * _NODE  # rows; a shorter boundary costs too little to be worth merging
_NEARLY_ALL = 0.9  # of the parent's front: merging then adds few zeros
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
        self._arrange(pattern, self._merged_labels())
        if sum(len(front) ** 2 for front in self.fronts) > _MOST_CELLS:
            raise InputError("the plant is too large for one so tightly interconnected. Reconcile it in sections.")

    def _merged_labels(self) -> Indices:
        """A dense core is a chain of nodes that are each nearly their parent's front; one front serves them all."""
        merged = np.arange(len(self.fronts))
        for node in reversed(range(len(merged))):
            boundary = len(self.fronts[node]) - self.sizes[node]
            parent = self.parent[node]
            if boundary > _DENSE_BOUNDARY and boundary > _NEARLY_ALL * len(self.fronts[parent]):
                merged[node] = merged[parent]
        return np.asarray(merged[self.node[self.place]])

    def _arrange(self, pattern: Any, label: Indices) -> None:
        """Make a node of the rows that share a label, and find each node's front and parent."""
        self.order: Indices = np.argsort(label, kind="stable")
        self.place: Indices = np.argsort(self.order)
        self.node: Indices = np.unique(label, return_inverse=True)[1][self.order]
        self.sizes: Indices = np.bincount(self.node)
        self.starts: Indices = np.concatenate([[0], np.cumsum(self.sizes)])
        pattern = sparse.csc_matrix(pattern[self.order][:, self.order])
        self.fronts: list[Indices] = []
        self.parent: Indices = np.full(len(self.sizes), -1)
        waiting: dict[int, list[Indices]] = {}  # for each node, its children's boundaries
        for node, (start, end) in enumerate(zip(self.starts[:-1], self.starts[1:], strict=True)):
            touched = pattern.indices[pattern.indptr[start] : pattern.indptr[end]]
            rows = np.concatenate([touched, *waiting.pop(node, [])])
            front = np.unique(rows[rows >= start])
            self.fronts.append(front)
            boundary = front[end - start :]
            if len(boundary):
                self.parent[node] = self.node[boundary[0]]
                waiting.setdefault(int(self.parent[node]), []).append(boundary)

    def in_parent(self, node: int) -> Indices:
        """The places of a node's boundary in its parent's front."""
        return np.searchsorted(self.fronts[self.parent[node]], self.fronts[node][self.sizes[node] :])

    def block_in_parent(self, node: int) -> tuple[Indices, ...]:
        """The same, as an index to a square block."""
        places = self.in_parent(node)
        return np.ix_(places, places)


def _sparsity(pattern: Any) -> Any:
    pattern = sparse.csc_matrix(pattern).sorted_indices()
    return ca.Sparsity(*pattern.shape, pattern.indptr.tolist(), pattern.indices.tolist())


def _subtrees(parents: list[int]) -> Indices:
    """Cut the elimination tree into connected parts of at most _NODE rows, each labelled by its top row."""
    sizes = [1] * len(parents)
    top = list(range(len(parents)))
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
        self.tree = tree
        self._pivots: list[_Pivot] = []
        self._inverse: list[Floats] = []
        matrix = sparse.csc_matrix(sparse.csc_matrix(matrix)[tree.order][:, tree.order])
        lengths = np.sqrt(np.maximum(matrix.diagonal(), TINY))
        columns = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        dependent = np.zeros(len(lengths), dtype=bool)
        updates: dict[int, list[tuple[int, Floats]]] = {}
        for node, front in enumerate(tree.fronts):
            start, end = tree.starts[node : node + 2]
            own = tree.sizes[node]
            entries = np.arange(matrix.indptr[start], matrix.indptr[end])
            entries = entries[matrix.indices[entries] >= start]
            block = np.zeros((len(front), len(front)))
            block[np.searchsorted(front, matrix.indices[entries]), columns[entries] - start] = matrix.data[entries]
            for child, update in updates.pop(node, []):
                block[tree.block_in_parent(child)] += update
            # Eliminate the node's own rows, and pass on to its parent what that leaves of the boundary.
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
                pivot = self._pivots[each]
                parent = self.tree.parent[each]
                above = self._inverse[parent][self.tree.block_in_parent(each)] if parent >= 0 else np.empty((0, 0))
                across = -above @ pivot.multipliers
                own = pivot.half.T @ pivot.half - pivot.multipliers.T @ across
                self._inverse[each] = np.vstack([np.hstack([own, across.T]), np.hstack([across, above])])
        return self._inverse[node]

    def block(self, rows: Indices, vectors: Floats) -> Floats:
        """Gᵀ S⁻¹ G for a G that is 0 but for these rows. It is eliminated only until one front holds what is left."""
        tree = self.tree
        width = vectors.shape[1]
        total = np.zeros((width, width))
        places = tree.place[rows]
        blocks: dict[int, Floats] = {}
        queue: list[int] = []

        def add(node: int, where: Indices, values: Floats) -> None:
            if node not in blocks:
                blocks[node] = np.zeros((len(tree.fronts[node]), width))
                heapq.heappush(queue, node)
            blocks[node][where] += values

        for node in np.unique(tree.node[places]).tolist():
            mine = tree.node[places] == node
            add(node, places[mine] - tree.starts[node], vectors[mine])
        while queue:
            node = heapq.heappop(queue)
            values = blocks.pop(node)
            own = tree.sizes[node]
            pivot = self._pivots[node]
            if not queue:
                return np.asarray(total + values.T @ self._inverse_on(node) @ values)
            whitened = pivot.half @ values[:own]
            total += whitened.T @ whitened
            if tree.parent[node] >= 0:
                add(int(tree.parent[node]), tree.in_parent(node), values[own:] - pivot.multipliers @ values[:own])
        return total

    def diagonal(self, vectors: Any) -> Floats:
        """gᵀ S⁻¹ g for each column g of a sparse matrix. Most lie within one front, and are done together."""
        tree = self.tree
        placed = sparse.csc_matrix(sparse.csr_matrix(vectors)[tree.order]).sorted_indices()
        found = np.zeros(placed.shape[1])
        filled = np.flatnonzero(np.diff(placed.indptr))

        # Sort the columns by the first node that each touches.
        lowest = tree.node[placed.indices[placed.indptr[filled]]]
        filled = filled[np.argsort(lowest, kind="stable")]
        lowest = np.sort(lowest)
        placed = placed[:, filled]
        edges = np.searchsorted(lowest, np.arange(len(tree.fronts) + 1))
        columns = np.repeat(np.arange(len(filled)), np.diff(placed.indptr))
        for node in np.unique(lowest):
            first, last = edges[node : node + 2]
            front = tree.fronts[node]
            entries = slice(placed.indptr[first], placed.indptr[last])
            rows = placed.indices[entries]
            which = columns[entries] - first
            data = placed.data[entries]
            where = np.minimum(np.searchsorted(front, rows), len(front) - 1)
            dense = np.zeros((len(front), last - first))
            dense[where, which] = data
            found[filled[first:last]] = np.sum(dense * (self._inverse_on(node) @ dense), axis=0)
            for column in np.unique(which[front[where] != rows]):  # those that reach beyond this front
                mine = which == column
                found[filled[first + column]] = self.block(tree.order[rows[mine]], data[mine, None])[0, 0]
        return found


def _half_inverse(block: Floats, lengths: Floats, reveal: bool) -> tuple[Floats, Flags]:
    """H with Hᵀ H the inverse of the block's independent rows; and which rows are dependent."""
    scaled = block / np.outer(lengths, lengths)
    half = np.zeros(block.shape)
    tolerance = _DEPENDENT if reveal else TINY
    triangle, order, rank, _ = lapack.dpstrf(scaled, tol=tolerance, lower=1)
    if not scaled.diagonal().max() > tolerance:  # LAPACK takes the first pivot however small it is
        rank = 0
    kept = order[:rank] - 1  # LAPACK counts from 1
    if len(kept) < len(block) and not reveal:
        raise np.linalg.LinAlgError("the sigmas differ too widely for a plant of this size")
    if len(kept):
        inverse = lapack.dtrtri(triangle[:rank, :rank], lower=1)[0]
        half[:rank, kept] = np.tril(inverse) / lengths[kept]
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
