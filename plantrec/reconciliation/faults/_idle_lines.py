"""Lines that their own meters read as idle. Left to rest on their bounds, they make every solve slow and degenerate."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.diagnosis._thresholds import chi_square_threshold
from plantrec.reconciliation.faults._collapse import carried_by, flows_of, idle, meters_of
from plantrec.reconciliation.faults._stoppage import AGREEMENT, with_floor
from plantrec.solvers._linearised import Linearised
from plantrec.solvers._minimiser import Minimiser
from plantrec.solvers._solutions import Solutions
from plantrec.solvers._window import Window

_BARELY_RUNNING = 0.2  # of the sigma of its meter


@dataclass(frozen=True, eq=False)
class IdleLines:
    """Those of a lone period whose meters agree. A search for faults keeps them barely running."""

    flows: Flags  # (unknowns,)
    floor: Floats  # the lower bounds of all the unknowns
    own_meters: Flags  # of the flat list
    solutions: Solutions  # least squares with all the meters, and that floor

    @classmethod
    def of(cls, plain: Linearised, minimiser: Minimiser) -> Self | None:
        window, equations = plain.window, plain.window.plant.equations
        if window.periods > 1 or not equations.streams.any():
            return None
        flows = flows_of(window) & idle(window) & idle(window, plain.solutions.points[0])
        if not flows.any():
            return None
        own_meters = meters_of(window, flows)
        direct = own_meters[: len(equations.direct)] & (equations.direct >= 0)
        sigma = np.full(flows.shape[1], np.inf)
        np.minimum.at(sigma, equations.direct[direct], window.sigma[0, 0, direct])
        floor = window.state.lower + np.where(flows[0], _BARELY_RUNNING * sigma, 0.0)

        running = plain.solutions
        if np.any(running.points < floor):
            running = minimiser.least_squares(with_floor(window, floor), running)
        along = meters_of(window, carried_by(window, flows))
        errors = (window.gaps(running.points, running.values) / window.flat_sigma)[0, along]
        agree = np.sum(errors**2) <= chi_square_threshold(max(len(errors), 1), AGREEMENT)
        return cls(flows[0], floor, own_meters, running) if running.solved[0] and agree else None

    def held(self, window: Window, solutions: Solutions) -> Window:
        """With these lines' flows held as they are in these solutions."""
        state, values = window.state, solutions.points[0, 0]
        lower = np.where(self.flows, values, state.lower)
        upper = np.where(self.flows, values, state.upper)
        return replace(window, state=replace(state, lower=lower, upper=upper))
