"""The bounds on a window's outputs, as the search for faults sees them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.algebra._fit import Patches, rows_of


@dataclass(frozen=True, eq=False)
class Limits:
    """Arrays run over the rows and the outputs. A bound that is not there is infinite."""

    values: Floats
    lower: Floats
    upper: Floats

    @property
    def bounded(self) -> Flags:
        return np.asarray(np.isfinite(self.lower) | np.isfinite(self.upper))

    def take(self, rows: Indices) -> Self:
        return type(self)(rows_of(self.values, rows), rows_of(self.lower, rows), rows_of(self.upper, rows))

    def moved(self, moves: Floats) -> Self:
        return replace(self, values=self.values + moves)

    def without(self, outputs: Flags) -> Self:
        """With no bounds on these."""
        if not outputs.any():
            return self
        return replace(self, lower=np.where(outputs, -np.inf, self.lower), upper=np.where(outputs, np.inf, self.upper))

    def within(self, patches: Patches) -> Self:
        """With a row for each patch, over its outputs."""
        lower = patches.of_outputs(self.lower, -np.inf)
        upper = patches.of_outputs(self.upper, np.inf)
        return type(self)(patches.of_outputs(self.values), lower, upper)

    def breaches(self, variance: Floats) -> Floats:
        """By how many standard deviations each value lies beyond its bounds; 0 if it has no sigma."""
        beyond = np.maximum(self.lower - self.values, self.values - self.upper)
        return np.asarray(np.maximum(beyond, 0) / np.sqrt(np.where(variance > 0, variance, np.inf)))
