"""Calling CasADi functions on NumPy arrays in place, which costs a fraction of CasADi's own conversions."""

from threading import get_ident
from typing import Any

import numpy as np

from plantrec._arrays import Floats


class Rowwise:
    """A function of dense vectors with one dense output, applied to each row of its first argument.

    The other arguments are the same for every row.
    """

    def __init__(self, function: Any) -> None:
        self._function, self._width = function, function.nnz_out(0)
        self._mapped: dict[tuple[int, int], Any] = {}

    def __call__(self, rows: Floats, *shared: Floats) -> Floats:
        rows, count = np.ascontiguousarray(rows, dtype=float), len(rows)
        if not count:
            return np.empty((0, self._width))
        # Sizes are rounded up to a few per doubling, so that few maps are ever made.
        step = 1 << max(count.bit_length() - 4, 0)
        size = -(-count // step) * step
        if size > count:
            rows = np.concatenate([rows, rows[: size - count]])
        key = size, get_ident()  # a buffer must not be shared between threads
        if key not in self._mapped:
            unrepeated = list(range(1, self._function.n_in()))
            mapped = self._function.map("rowwise", "serial", size, unrepeated, []) if size > 1 else self._function
            self._mapped[key] = mapped, *mapped.buffer()
        _, buffer, evaluate = self._mapped[key]
        arguments, result = (
            [rows, *(np.ascontiguousarray(part, dtype=float) for part in shared)],
            np.empty((size, self._width)),
        )
        for index, argument in enumerate(arguments):
            if argument.size:
                buffer.set_arg(index, argument.reshape(-1).data)
        if result.size:
            buffer.set_res(0, result.reshape(-1).data)
            evaluate()
        return result[:count]
