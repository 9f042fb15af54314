"""Reconciliation with uncertain models, as Zhang & Rong (2005), section 3.3, use it for scheduled nodes."""

from dataclasses import replace
from typing import Any

import numpy as np

from plantrec._arrays import Floats
from plantrec._errors import InputError, listing
from plantrec.reconciliation._as_read import AsRead, evaluated
from plantrec.reconciliation._findings import Note
from plantrec.reconciliation._nodal import raw_points
from plantrec.reconciliation.faults._judgement import Judgement
from plantrec.reconciliation.methods._method import Estimate, Method
from plantrec.solvers._window import Window

_ROUNDING = 1e-12  # of the largest slope
_RIDGE = 1e-10  # lets balances follow from one another
_COLUMNS_AT_ONCE = 256


class UncertainModel(Method):
    """x̂ = x − V Mᵀ (M V Mᵀ)⁻¹ ((1 − β) ∘ r), the fixed point of the paper's iteration, which itself divides by zero.

    The shares θ are the measured variables that no balance holds directly. They stay as read, and each balance keeps
    the part β of its imbalance r that their uncertainty can answer for. Bounds are not kept.
    """

    _takes_stacks = False

    @property
    def _description(self) -> dict[str, object]:
        return {"name": "uncertain-model"}

    def _estimate(self, window: Window, judgement: Judgement) -> Estimate:
        plain = judgement.screening.plain
        window = judgement.window
        equations = window.plant.equations
        if equations.shared:
            raise InputError("uncertain-model estimates no parameters. Choose another estimator.")
        raw = raw_points(window, plain.solutions.points)
        if not raw.known.all():
            unknown = listing(equations.names[index] for index in np.flatnonzero(~raw.known[0]))
            raise InputError(f"uncertain-model needs every flow measured or scheduled, which {unknown} is not.")
        adjust = _Adjustment(raw)
        readings = np.where(window.measured, adjust.as_read - adjust(adjust.imbalances), window.readings)
        answer = raw_points(replace(window, readings=readings), plain.solutions.points)
        values, slopes = evaluated(window, answer.points)
        solutions = replace(plain.solutions, points=answer.points[None], values=values[None])

        notes = [Note(0, "uncertain-model leaves open, on purpose, the balances that hold a scheduled flow.")]
        outside = (answer.points[0] < window.state.lower) | (answer.points[0] > window.state.upper)
        if outside.any():
            notes.append(Note(0, f"Outside the bounds: {listing(np.array(equations.names)[outside])}."))
        of_unknowns = answer.sensitivity.sparse()
        of_functions = answer.response(slopes, window.plant.output_rows).sparse()
        variance = adjust.variances([of_unknowns, of_functions])
        return Estimate(window, solutions, variance[None], plain.fit, notes=notes)


class _Adjustment:
    """What the readings are moved by, as a linear function of the balances' imbalances."""

    def __init__(self, raw: AsRead) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        window = raw.window
        equations = window.plant.equations
        values, slopes = evaluated(window, raw.points)
        rows = np.flatnonzero(np.isfinite(window.targets[0, 0]) & equations.equality & equations.balances)
        self.as_read = values[0, equations.meters]
        self.imbalances = values[0, rows]
        self._response = raw.response(slopes, rows).sparse()
        sigma = np.where(window.measured, window.sigma, 0)[0, 0]
        correlation = window.plant.correlation
        self._root = sparse.hstack([sparse.diags(sigma * correlation.own), sigma[:, None] * correlation.common]).tocsc()

        in_balances = equations.columns[np.isin(equations.rows, rows)]
        holding_a_flow = equations.rows[np.isin(equations.columns, in_balances)]
        is_flow = sparse.diags(1.0 * np.isin(equations.meters, holding_a_flow))
        flows = sparse.csr_matrix(self._response @ is_flow)
        flows.data[np.abs(flows.data) <= _ROUNDING * np.abs(flows.data).max(initial=0)] = 0
        own = self._sigmas(flows)
        whole = self._sigmas(self._response)
        flows = sparse.diags(np.divide(1, own, out=np.zeros(len(own)), where=own > 0)) @ flows
        self._shares = np.divide(1, whole, out=np.zeros(len(own)), where=own > 0)  # (1 − β) over the flows' own sigma
        self._spread = is_flow @ self._root @ (flows @ self._root).T
        self._solve = splu((flows @ self._spread + _RIDGE * sparse.identity(len(rows))).tocsc()).solve

    def _sigmas(self, response: Any) -> Floats:
        """Of each row of a sparse response to the readings."""
        return np.asarray(np.sqrt((response @ self._root).power(2).sum(axis=1).A1))

    def __call__(self, imbalances: Floats) -> Floats:
        """For a vector, or for each column of a matrix."""
        return np.asarray(self._spread @ self._solve((imbalances.T * self._shares).T))

    def variances(self, sensitivities: list[Any]) -> Floats:
        """Of the outputs that move with the adjusted readings in these ways."""
        variances = [np.zeros(part.shape[0]) for part in sensitivities]
        for start in range(0, self._root.shape[1], _COLUMNS_AT_ONCE):
            errors = self._root[:, start : start + _COLUMNS_AT_ONCE].toarray()
            left = errors - self(self._response @ errors)
            for total, part in zip(variances, sensitivities, strict=True):
                total += np.sum((part @ left) ** 2, axis=1)
        return np.concatenate(variances)
