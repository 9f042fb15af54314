from dataclasses import dataclass

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from networks import random_network
from scipy import integrate, stats

import plantrec as pr
from plantrec import estimators, maths
from plantrec._translate import Translator
from plantrec.estimators._catalogue import BUILT_IN, by_name

ESTIMATORS = [*(kind() for kind in BUILT_IN.values()), estimators.ContaminatedNormal(b=0.1)]
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)

# As the literature prints them, up to a shift and a factor.
PRINTED = {
    "wls": (1, lambda e: e**2),
    "contaminated-normal": (0.955, lambda e: -np.log(0.765 * np.exp(-(e**2) / 2) + 0.0235 * np.exp(-(e**2) / 200))),
    "cauchy": (0.95, lambda e: np.log(1 + e**2 / 2.3849**2)),
    "logistic": (0.95, lambda e: 2 * np.log(1 + np.exp(e / 0.602)) - e / 0.602),
    "lorentzian": (0.946, lambda e: -1 / (1 + e**2 / (2 * 2.6**2))),
    "fair": (0.95, lambda e: e / 1.3998 - np.log(1 + e / 1.3998)),
    "hampel": (0.946, np.vectorize(lambda e: integrate.quad(np.interp, 0, e, ([0, 1.35, 2.7, 5.4], [0, 1, 1, 0]))[0])),
    "huber": (0.95, lambda e: np.where(e < 1.345, e**2, 2.69 * e - 1.345**2)),
    "welsch": (0.95, lambda e: -np.exp(-((e / 2.9846) ** 2))),
    "biweight": (0.95, lambda e: -(np.maximum(1 - (e / 4.685) ** 2, 0) ** 3)),
}


@pytest.mark.parametrize("name", PRINTED)
def test_formula_and_efficiency_are_the_published_ones(name):
    efficiency, printed = PRINTED[name]
    errors = np.array([0.5, 1, 2, 3, 4, 5, 8])
    ratios = by_name(name).rho(errors) / (printed(errors) - printed(0.0))
    assert ratios == pytest.approx(ratios[0], rel=1e-6)
    assert by_name(name).efficiency == pytest.approx(efficiency, abs=6e-4)


def test_the_tank_thesis_constants_are_far_less_efficient_than_it_says():
    thesis = [estimators.ContaminatedNormal(b=0.1), estimators.Lorentzian(0.3), estimators.Hampel(0.5, 1, 2)]
    assert [each.efficiency for each in thesis] == pytest.approx([0.18, 0.12, 0.45], abs=0.006)


@each_estimator
def test_small_errors_cost_the_same_as_least_squares(estimator):
    assert estimator.rho(0.0) == pytest.approx(0, abs=1e-15)
    assert estimator.rho(1e-4) == pytest.approx(0.5e-8, rel=1e-3)
    assert estimator.weight(0.0) == pytest.approx(1)


@each_estimator
@pytest.mark.parametrize("backend", ["casadi", "pyomo"])
def test_curvature_is_one_at_zero_and_all_is_finite_far_out(estimator, backend):
    error, model = ca.SX.sym("error"), pyo.ConcreteModel()
    model.error = pyo.Var()
    rho = estimator.rho(error) if backend == "casadi" else Translator(lambda _: error)(estimator.rho(model.error))
    curvature, slope = ca.hessian(rho, error)
    evaluate = ca.Function("f", [error], [ca.densify(ca.vertcat(rho, slope, curvature))])
    assert evaluate(0).full().ravel() == pytest.approx([0, 0, 1], abs=1e-12)
    for value in (-1e6, -3.0, 0.7, 1e6):
        model.error.value = value
        assert np.isfinite(evaluate(value).full()).all()
        assert float(evaluate(value)[0]) == pytest.approx(estimator.rho(value))
        assert pyo.value(estimator.rho(model.error)) == pytest.approx(estimator.rho(value))


@each_estimator
def test_psi_is_the_slope_of_rho_and_has_no_jumps(estimator):
    errors = np.linspace(-8, 8, 16001)
    assert estimator.psi(errors)[1:-1] == pytest.approx(np.gradient(estimator.rho(errors), errors)[1:-1], abs=1e-3)


@pytest.mark.parametrize("name", [name for name in BUILT_IN if name != "wls"])
@pytest.mark.parametrize("efficiency", [0.85, 0.99])
def test_tuning_reaches_the_efficiency(name, efficiency):
    tuned = by_name(name).tuned(efficiency)
    errors = np.linspace(-9, 9, 90001)
    density, psi = stats.norm.pdf(errors), tuned.psi(errors)
    defined = np.average(np.gradient(psi, errors), weights=density) ** 2 / np.average(psi**2, weights=density)
    assert defined == pytest.approx(efficiency, abs=5e-4)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: estimators.Huber().tuned(0.3), "cannot be tuned"),
        (lambda: estimators.LeastSquares().tuned(0.9), "cannot be tuned"),
        (lambda: estimators.Cauchy(0), "above 0"),
        (lambda: estimators.Hampel(3, 2, 1), "a <= b < c"),
        (lambda: estimators.ContaminatedNormal(p=1), "below 1"),
        (lambda: by_name("hample"), 'Did you mean "hampel"'),
    ],
)
def test_impossible_constants_are_refused(make, words):
    with pytest.raises(pr.InputError, match=words):
        make()


@pytest.mark.parametrize("log", [maths.log, np.log, pyo.log], ids=["ours", "numpy", "pyomo"])
def test_a_users_estimator_is_its_formula_in_any_scaling(log):
    @dataclass(frozen=True)
    class MyCauchy(estimators.Estimator):
        c: float = 2.3849

        def rho(self, error):
            return 7 + 3 * log(1 + (error / self.c) ** 2)

    network = random_network(1)
    readings, reconciler = network.readings(np.random.default_rng(1)), network.reconciler()
    readings["S2"] *= 1.3
    mine, ours = (reconciler.solve(readings, estimator=each) for each in (MyCauchy(), "cauchy"))
    assert mine.to_dict()["estimator"] == {"name": "my-cauchy", "c": 2.3849}
    assert mine.variables[["value", "sigma"]].to_numpy() == pytest.approx(ours.variables[["value", "sigma"]].to_numpy())


@pytest.mark.parametrize(
    ("formula", "words"),
    [(abs, "smooth"), (lambda e: e**4, "curved"), (lambda e: e**2 if e < 1 else e, "where")],
)
def test_a_formula_that_cannot_serve_says_why(formula, words):
    broken = type("Broken", (estimators.Estimator,), {"rho": lambda self, error: formula(error)})()
    with pytest.raises(pr.InputError, match=words):
        broken.psi(1.0)
