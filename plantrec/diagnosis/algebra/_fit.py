"""What every statistic asks of least squares on a linearised model.

Arrays have a first axis of rows: windows of one model that are judged side by side. An array that is the same for all
rows has 1 there. The second axis runs over the meters, or over the outputs: all that gets a value and a sigma.

With V the readings' covariance and g their gaps from the point of linearisation, the adjustments are V W g and the
outputs move by G g. W is the precision, W g the pull and G the gain. A bias on meter i lowers χ² by pull_i² / W_ii.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.algebra._slopes import Slopes

VANISHED = 1e-9  # of a meter's first precision: below this, nothing checks it any more


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A window's slopes, with a column for each unknown. The errors of its meters are independent."""

    equations: Slopes
    meters: Slopes
    outputs: Slopes
    direct: Indices  # the unknown that each meter reads as it is, or −1
    scale: Floats  # how far each unknown can be expected to move
    border: int  # how many of the last unknowns all periods share


@dataclass(frozen=True, eq=False)
class Patches:
    """A few dozen meters each, with their part of W, and with G for the outputs that they move.

    `meters` and `outputs` are padded with −1, where the matrices hold zeros.
    """

    rows: Indices  # (patches,)
    meters: Indices  # (patches, meters)
    precision: Floats  # (patches or 1, meters, meters)
    outputs: Indices  # (patches, outputs)
    gain: Floats  # (patches or 1, outputs, meters)

    def of_meters(self, values: Floats, fill: float = 0.0) -> Floats:
        """Each patch's part of an array over the rows and meters."""
        return _gathered(values, self.rows, self.meters, fill)

    def of_outputs(self, values: Floats, fill: float = 0.0) -> Floats:
        """Each patch's part of an array over the rows and outputs."""
        return _gathered(values, self.rows, self.outputs, fill)

    def put(self, target: Floats, values: Floats) -> None:
        """Write the patches' values into an array over the rows and meters."""
        real = self.meters >= 0
        rows = np.broadcast_to(self.rows[:, None], real.shape)
        target[rows[real], self.meters[real]] = values[real]

    def summed(self, values: Floats, shape: tuple[int, ...]) -> Floats:
        """The patches' values for their outputs, added up in an array over the rows and outputs."""
        real = self.outputs >= 0
        cells = self.rows[:, None] * shape[1] + self.outputs
        return np.bincount(cells[real], values[real], shape[0] * shape[1]).reshape(shape)

    def take(self, which: Indices) -> Self:
        precision = rows_of(self.precision, which)
        gain = rows_of(self.gain, which)
        return type(self)(self.rows[which], self.meters[which], precision, self.outputs[which], gain)


class Columns(Protocol):
    """W alone, in a form that costs little to keep."""

    def columns(self, rows: Indices, meters: Indices) -> Floats:
        """The column of W for each (row, meter)."""


class Fit(Columns, Protocol):
    """A meter that was not read has an infinite sigma."""

    gains_are_whole: bool  # whether a patch's gain holds what its faults do by way of the meters outside it

    @property
    def sigma(self) -> Floats:
        """The readings'."""

    @property
    def precision(self) -> Floats:
        """The diagonal of W; 0 for a meter that nothing checks."""

    @property
    def dof(self) -> Indices:
        """The number of independent checks."""

    @property
    def variance(self) -> Floats:
        """The outputs'; NaN for one that the readings do not determine."""

    @property
    def alike(self) -> Indices:
        """For each checked meter, the first of those whose faults the balances cannot tell from its own; else −1."""

    @property
    def blind(self) -> Floats:
        """Of the first row: how each output moves along a few random directions that no meter sees."""

    def pull(self, gaps: Floats) -> Floats:
        """W times each row."""

    def moves(self, gaps: Floats) -> Floats:
        """G times each row."""

    def gains(self, row: int, outputs: Indices) -> Floats:
        """These rows of G."""

    def passed_on(self, variances: Floats) -> Floats:
        """The variance that further, independent errors in the readings would add to each output."""

    def variance_under(self, weights: Floats) -> Floats:
        """`variance`, if each reading's variance is divided by its weight. A weight may be 0."""

    def widened(self, variances: Floats) -> "Fit":
        """The same with these added to the readings' variances."""

    def take(self, rows: Indices) -> "Fit":
        """The same for some of the rows."""

    def strongest_nearby(self, strength: Floats) -> Floats:
        """For each meter, the largest of these among the meters that may share a check with it."""

    def neighbours(self, row: int, meter: int, count: int) -> Indices:
        """This meter, then about `count` checked meters that lie nearest to it, or more."""

    def precision_among(self, row: int, meters: Indices) -> Floats:
        """A square part of W."""

    def patches(self, rows: Indices, members: Sequence[Indices]) -> Patches:
        """A patch for each row and list of meters."""

    def whole(self, rows: Indices) -> Patches:
        """A patch for each of these rows, with all its checked meters."""

    def kept(self) -> Columns:
        """What the history needs of it."""


def rows_of(values: Floats, rows: Indices) -> Floats:
    """Some rows of an array, unless all rows share it."""
    return values if len(values) == 1 else values[rows]


def each_row(values: Floats, rows: Indices) -> Floats:
    """Some rows of an array, repeated if all rows share it."""
    return np.asarray(values[row_index(values, rows)])


def row_index(values: Floats, rows: Indices) -> Indices:
    """Where these rows are in an array: all at 0, if all rows share it."""
    return rows if len(values) > 1 else np.zeros(rows.shape, dtype=int)


def padded(members: Sequence[Indices]) -> Indices:
    """Lists of different lengths as the rows of one array, filled up with −1."""
    table = np.full((len(members), max(map(len, members), default=0)), -1)
    for row, each in zip(table, members, strict=True):
        row[: len(each)] = each
    return table


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Each row's matrix, or the one that all share, times its vector."""
    if len(matrices) == 1:
        return np.asarray(vectors @ matrices[0].T)
    return np.asarray((matrices @ vectors[:, :, None])[:, :, 0])


def diagonals(matrices: Floats) -> Floats:
    return np.asarray(np.einsum("...ii->...i", matrices))


def scores(pull: Floats, precision: Floats) -> Floats:
    """The size of each meter's statistic; 0 for one that nothing checks."""
    checked: Flags = precision > 0
    return np.asarray(np.abs(pull) / np.sqrt(np.where(checked, precision, np.inf)))


def most_tied(column: Floats, precision: Floats, meter: int, count: int) -> Indices:
    """`Fit.neighbours`, from this meter's column of W and the diagonal.

    They are twice as many as asked for, since faults on the nearest uncover ties that the meter does not show alone.
    """
    ties = column**2 / np.where(precision > 0, precision, np.inf)
    ties[meter] = np.inf
    most = min(2 * count, len(ties))
    nearest = np.argpartition(-ties, most - 1)[:most]
    nearest = nearest[np.lexsort((nearest, -ties[nearest]))]
    return np.asarray(nearest[precision[nearest] > 0])


def _gathered(values: Floats, rows: Indices, columns: Indices, fill: float) -> Floats:
    found = values[row_index(values, rows)[:, None], columns]
    return np.where(columns >= 0, found, np.array(fill).astype(values.dtype))
