"""Choosing among the ρ-functions and the procedures by one argument."""

from typing import Any

from plantrec._errors import InputError, listing, suggest
from plantrec.estimators import Estimator
from plantrec.estimators._catalogue import BUILT_IN, by_name
from plantrec.reconciliation._method import Method
from plantrec.reconciliation._robust import Robust
from plantrec.reconciliation._uncertain_model import UncertainModel

DEFAULT_ESTIMATOR = "hampel"
_PROCEDURES: dict[str, type[Method]] = {"uncertain-model": UncertainModel}


def choose_method(estimator: Estimator | Method | str, /, **constants: Any) -> Method:
    if isinstance(estimator, Method):
        return estimator
    if isinstance(estimator, Estimator):
        return Robust(estimator)
    if not isinstance(estimator, str):
        raise InputError(f"estimator must be a name or an instance of an Estimator, not {estimator!r}.")
    if estimator in BUILT_IN:
        return Robust(by_name(estimator, **constants))
    if estimator not in _PROCEDURES:
        raise InputError(f'unknown estimator "{estimator}".{suggest(estimator, [*BUILT_IN, *_PROCEDURES])}')
    if constants:
        raise InputError(f"{estimator} has no constants, so it cannot take {listing(constants)}.")
    return _PROCEDURES[estimator]()
