"""One set of conditions under which the methods are compared."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from plantrec._errors import InputError, listing
from plantrec.studies._checks import check_names, check_number, ends
from plantrec.studies._faults import FAULTS, Fault
from plantrec.studies._noise import NOISES, Noise, Normal


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Noise, faults, and meters that are left out. It is run once for each of `sizes`, given to faults without one."""

    noise: Noise = field(default_factory=Normal)
    faults: Sequence[Fault] = ()
    sizes: Sequence[float] = ()
    unmeasured: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.noise, Noise):
            raise InputError(f"noise must be {listing((kind.__name__ + '()' for kind in NOISES.values()), last='or')}.")
        if not isinstance(self.faults, list | tuple) or not all(isinstance(fault, Fault) for fault in self.faults):
            raise InputError(f"faults must be a list of {listing((k.__name__ for k in FAULTS.values()), last='or')}.")
        check_names("unmeasured", self.unmeasured)
        if not isinstance(self.sizes, list | tuple | range | np.ndarray):
            raise InputError(f"sizes must be a list of numbers, not {self.sizes!r:.40}.")
        for size in self.sizes:
            check_number("each of sizes", size)
        object.__setattr__(self, "sizes", tuple(dict.fromkeys(map(float, self.sizes))))
        if any(fault.size is None for fault in self.faults) != bool(self.sizes):
            lack = "a fault has no size. Give it one, or give the scenario sizes."
            raise InputError("sizes are given to faults without a size, and there is none." if self.sizes else lack)
        self._variants()

    def _variants(self) -> list[tuple[float, list[Fault]]]:
        """Each size with its faults. The size is NaN unless it is swept, or all faults have the same fixed one."""
        if self.sizes:
            return [
                (size, [replace(fault, size=size) if fault.size is None else fault for fault in self.faults])
                for size in self.sizes
            ]
        stated = {float(end) for fault in self.faults for end in ends("size", fault.size)}
        return [(stated.pop() if len(stated) == 1 else np.nan, list(self.faults))]
