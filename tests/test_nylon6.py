import itertools

import numpy as np
import nylon_fit
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp

import plantrec as pr
from plantrec.cases._examples import example_path
from plantrec.flowsheets import Flowsheet, PlugFlow, StirredTank
from plantrec.kinetics import Nylon6

NYLON = Nylon6()
SPECIES, MASSES = list(NYLON.molar_masses), np.array(list(NYLON.molar_masses.values()))
CSTR, COLUMNS = (example_path(name) for name in ("nylon6-cstr", "vk-columns"))


def production(concentrations, temperature):
    return np.array(list(NYLON.production(dict(zip(SPECIES, concentrations, strict=True)), temperature).values()))


def pure_feed(water):
    return np.array([water, 1 - water, 0, 0, 0, 0, 0]) * 1000 / MASSES


def integrate(slope, start, hours):
    return solve_ivp(slope, (0, 3600 * hours), start, method="LSODA", rtol=1e-10, atol=1e-14).y[:, -1]


def stirred_by_integration(temperature, hours, water):
    feed = pure_feed(water)
    return (
        integrate(lambda _, c: (feed - c) / (3600 * hours) + production(c, temperature), feed, 80 * hours)
        * MASSES
        / 1000
    )


def flows_of(result, stream):
    return np.column_stack([np.atleast_1d(result.variables.loc[f"{stream}.{name}", "value"]) for name in SPECIES])


@pytest.mark.parametrize("seed", range(20))
def test_mass_end_groups_and_water_plus_chains_are_conserved(seed):
    rng = np.random.default_rng(seed)
    rates = production(10 ** rng.uniform(-4, 1, 7), rng.uniform(480, 570))
    water, _, _, single, _, amine, acid = rates / np.abs(rates).max()
    assert (MASSES @ rates / np.abs(rates).max(), amine - acid, water + single + amine) == pytest.approx(
        (0, 0, 0), abs=1e-11
    )


def test_the_rates_are_the_same_for_numbers_and_for_pyomo():
    model, state = pyo.ConcreteModel(), dict(zip(SPECIES, [0.4, 2, 0.02, 0.002, 6, 0.08, 0.09], strict=True))
    model.c, model.temperature, model.energy = (
        pyo.Var(SPECIES, initialize=state),
        pyo.Var(initialize=520),
        pyo.Var(initialize=8e4),
    )
    symbolic = NYLON.changed("ring_opening", ec=model.energy).rates(model.c, model.temperature)
    assert [pyo.value(rate) for rate in symbolic] == pytest.approx(
        NYLON.changed("ring_opening", ec=8e4).rates(state, 520)
    )


def test_properties_of_a_known_mixture():
    moles = dict(zip(SPECIES, [5, 10, 1, 0, 84, 2, 2], strict=True))  # two chains of 44 units, of 100 units in all
    found = NYLON.properties({name: moles[name] * NYLON.molar_masses[name] for name in SPECIES})
    expected = {"conversion": 0.9, "chain_length": 44, "molar_mass": 44 * 113.1595 + 18.01528}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert found["extractables"] == pytest.approx(12 / (100 + 2 * 18.01528 / 113.1595))


def test_simulate_gives_the_printed_equations_answer(command, route):
    variables = command("simulate", CSTR, "--json", "--solver", route).json["periods"][0]["variables"]
    found = [
        variables[name]["value"]
        for name in ("product.water", "product.caprolactam", "product.cyclic_dimer", "reactor.polymer")
    ]
    assert found == pytest.approx([0.846190, 23.93895, 0.311580, 74.90328], rel=1e-5)


def reactor(make):
    plant = Flowsheet()
    feed = plant.add_stream("feed", target="reactor", components=["water", "caprolactam"])
    plant.add_stream("product", source="reactor", components=SPECIES)
    model = plant.model
    model.temperature, model.hours = pyo.Var(), pyo.Var()
    plant.add_node("reactor", make(model))
    inputs = {
        "temperature": model.temperature,
        "hours": model.hours,
        "water": feed.components["water"],
        "flow": feed.flow,
    }
    return pr.Reconciler(plant.build(), {name: pr.Meter(part, exact=True) for name, part in inputs.items()})


def test_the_tank_converges_everywhere_to_what_integration_gives():
    corners = list(itertools.product((490, 560), (2, 30), (0.002, 0.05)))
    inside = np.random.default_rng(0).uniform(corners[0], corners[-1], (150, 3))
    points = pd.DataFrame([*corners, *inside], columns=["temperature", "hours", "water"])
    tank = reactor(lambda model: StirredTank(NYLON, temperature=model.temperature, residence_time=model.hours))
    result = tank.solve(points.assign(flow=1.0), estimator="wls")
    assert result.converged
    expected = [stirred_by_integration(*point) for point in points.to_numpy()[:14]]
    assert flows_of(result, "product")[:14] == pytest.approx(np.array(expected), rel=1e-5)


def test_plug_flow_from_pure_feed_is_a_batch():
    tube = reactor(
        lambda model: PlugFlow(NYLON, temperatures=[model.temperature], residence_time=model.hours, elements=8)
    )
    result = tube.solve({"temperature": 523, "hours": 8, "water": 0.015, "flow": 1}, estimator="wls")
    batch = integrate(lambda _, c: production(c, 523), pure_feed(0.015), 8) * MASSES / 1000
    assert flows_of(result, "product")[0] == pytest.approx(batch, rel=1e-3)


def test_the_kinetics_check_more_than_the_total_balance_does():
    result = pr.load_case(CSTR).run(estimator="wls")
    assert result.global_test["dof"] == 4  # the total balance alone gives 1
    assert result.variables.loc["product.cyclic_dimer", "sigma"] < 0.01  # its meter's is 0.1


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (('temperature = "temperature"', "temperature = 240"), "240 looks like °C, but must be in K: 513.15"),
        (("value = 513.4", "value = 240"), "240 looks like °C"),
        (('temperature = "temperature"', "temperature = 20"), "outside the 400 to 650 K"),
        (("residence_time = 12", "holdup = -5"), "hold-up must be above 0, but is negative"),
        (("residence_time = 12", 'holdup = "temperature - 600"'), "hold-up must be above 0"),
        (("residence_time = 12", ""), "either holdup or residence_time"),
        (("residence_time = 12", "holdup = 1\nconstants.polyadition.factor = 2"), 'Did you mean "polyaddition"'),
        (('["water"]', '["watter"]'), 'Did you mean "water"'),
    ],
)
def test_mistakes_in_a_reactor_are_named(command, write, edit, words):
    done = command("run", write(CSTR.read_text(encoding="utf-8").replace(*edit)))
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert words in done.err


def test_a_robust_fit_covers_the_truth_and_least_squares_is_pulled_off():
    robust, plain = (nylon_fit.study(name, 12) for name in ("hampel", "wls"))
    assert (robust["coverage"] >= 10 / 12).all()
    assert (plain["rms"] > 1.5 * robust["rms"]).all()


def test_the_six_flows_of_the_columns_with_and_without_the_vapours():
    result = pr.load_case(COLUMNS.with_name("flows.toml")).run(estimator="wls")
    published = [21.23286, 1384.9908, 7.912655, 1398.3110, 13.018505, 1385.2925]  # Table 4.3
    assert result.variables["value"].tolist() == pytest.approx(published * 2, abs=0.005)
    assert result.periods["dof"].tolist() == [2, 0]
    assert result.variables.loc["final_vapour", "class"].tolist() == ["redundant", "observable"]


def test_a_column_agrees_with_integration():
    result = pr.load_case(COLUMNS).simulate()
    feed = np.array([21.23, 1384.99, 0, 0, 0, 0, 0]) - [7.91, 0, 0, 0, 0, 0, 0]
    flow, feed = feed.sum(), feed / feed.sum() * 1000 / MASSES
    top_seconds, seconds = 3600 * 7000 * np.array([0.3, 0.7]) / flow
    top = integrate(lambda _, c: (feed - c) / top_seconds + production(c, 528), feed, 200)
    bottom = integrate(lambda t, c: production(c, 528 + 15 * t / seconds), top, seconds / 3600)
    assert flows_of(result, "prepolymer")[0] == pytest.approx(bottom * MASSES / 1000 * flow, rel=1e-3)


def test_the_columns_discretisation_has_converged(write):
    finer = COLUMNS.read_text(encoding="utf-8").replace('kind = "column"', 'kind = "column"\nelements = 6')
    coarse, fine = (pr.load_case(path).run(estimator="wls").variables for path in (COLUMNS, write(finer)))
    assert ((coarse["value"] - fine["value"]).abs() < 0.1 * fine["sigma"]).all()
    assert 0 < coarse.loc["final.molar_mass", "sigma"] < 0.05 * coarse.loc["final.molar_mass", "value"]


BLEND = """
[streams]
brine = { to = "tank", components = ["water", "salt"] }
rinse = { to = "tank", components = ["water"] }
left = { from = "tank", components = ["water", "salt"] }
right = { from = "tank", components = ["water", "salt"] }
[nodes]
tank = { kind = "mixing-tank" }
[simulate]
brine = 10
brine.salt = 2
rinse = 30
left = 10
"""


@pytest.mark.parametrize("left", [10, 0])
def test_components_serve_any_mixture(write, left):
    text = BLEND.replace("brine.salt", '"brine.salt"').replace("left = 10", f"left = {left}")
    values = pr.load_case(write(text)).simulate().variables["value"]
    assert values[["left.salt", "right.salt", "right"]].tolist() == pytest.approx([left / 20, 2 - left / 20, 40 - left])


@pytest.mark.parametrize("factor", [0, 10, 1000])
def test_a_wild_thermometer_is_not_believed(factor):
    result = pr.load_case(CSTR).run(data={"temperature": 513.4 * factor})
    assert result.faults["meters"].tolist() == [["temperature"]]
    assert result.variables.loc["temperature", "value"] == pytest.approx(513.15, abs=3)


@pytest.mark.parametrize("elements", [3, 6])
def test_collocation_does_not_bend_readings_that_agree(elements):
    plant = Flowsheet()
    feeds = [plant.add_stream(name, target="tube", components=[name]) for name in ("water", "caprolactam")]
    product = plant.add_stream("product", source="tube", components=SPECIES)
    plant.add_node("tube", PlugFlow(NYLON, temperatures=[520], residence_time=12, elements=elements))
    meters = {
        s.name: pr.Meter(s.flow, sigma=0.1, value=value)
        for s, value in zip([*feeds, product], (1, 99, 100), strict=True)
    }
    test = pr.reconcile(plant.build(), meters).global_test
    assert (test["statistic"], test["dof"]) == pytest.approx((0, 1), abs=1e-6)
