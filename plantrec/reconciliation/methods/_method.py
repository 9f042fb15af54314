"""What an estimator does, be it a ρ-function or a procedure: from the least-squares answer to its own."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

from plantrec._arrays import Flags, Floats, Indices
from plantrec.estimators import LeastSquares
from plantrec.estimators._loss import Loss
from plantrec.reconciliation._judgement import FaultModel, Judgement
from plantrec.reconciliation._linear import Linearised
from plantrec.reconciliation._screening import Screening
from plantrec.solvers._problem import Problem, Solution
from plantrec.solvers._solver import Solver
from plantrec.solvers._system import Local


@dataclass(frozen=True, eq=False)
class Values:
    """One period's answer. `sigma` runs over `Linear.outputs`, and is NaN for what is unobservable."""

    local: Local
    scale: Floats
    sigma: Floats
    rivals: list[Indices] = field(default_factory=list)  # a discounted meter, then others that could be the faulty one
    warnings: list[str] = field(default_factory=list)
    flagged: Flags | None = None  # over all meters, by the estimator's own rule; None if that is `suspect`


@dataclass(frozen=True, eq=False)
class Estimate:
    final: Linearised  # speaks for the parameters
    periods: list[Values]
    resists_faults: bool = False
    parameter_root: Floats | None = None  # of their covariance, if that is not the one of `final`
    loss: Loss = field(default_factory=lambda: LeastSquares()._loss)  # what `final` minimises


class Method(ABC):
    _drops_spoiled_rows = False
    _sparse = False  # whether it serves plants too large for dense matrices

    @property
    @abstractmethod
    def _description(self) -> dict[str, object]:
        """The name and the constants."""

    @property
    def _fault_model(self) -> FaultModel:
        return FaultModel()

    @abstractmethod
    def _estimate(
        self, solver: Solver, problem: Problem, screening: Screening, judgements: Sequence[Judgement]
    ) -> Estimate | Solution:
        """A Solution is a failure."""
