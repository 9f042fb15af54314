"""Random plants with a known truth, and simulated readings of them. Used by hunt.py, benchmark.py and the tests.

    trial = random_trial("assays", streams=15, seed=3)
    result = pr.reconcile(*trial.plant.build(), trial.readings)  # to be held against trial.plant.truth

No solver makes the truth. Parcels of material travel along random routes, and a stream is the sum of the parcels that
pass through it, so mass, components and heat balance at every node.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from linearised_plant import LinearisedPlant

import plantrec as pr
from plantrec.flowsheets import Energy, Flowsheet, Tank

Ends = tuple[str | None, str | None]  # a stream's source and target; None is the world outside

COMPONENTS = ("A", "B", "C")
ASSAYED = ("fraction.A", "fraction.B")  # the last fraction follows from these
REACH = 8  # a route stays among this many neighbouring nodes, as in a real plant of any size
SWING = 0.05  # of a parcel's flow, from row to row
SHUT_SIGMA = 0.2  # a share of a flow of 0 would be 0
PLAIN = 6  # a fault whose expected statistic is this large passes no test by chance
DRAWS = 30  # a row is left clean if this many random faults hold no plain one
TANK_SPACING = 4  # tanks tie rows together, so faults are kept this many rows apart

SLIPS = {"dead": 0.0, "x10": 10.0, "x0.1": 0.1, "x1000": 1000.0}
FAULTS = ("bias", "bias", *SLIPS)  # a third are biases


@dataclass(frozen=True)
class Kind:
    """What a plant is made of. The two shares are the chance that a flow, and an assay or temperature, is read."""

    carries: tuple[str, ...] = ()
    flows_read: float = 0.9
    qualities_read: float = 1.0
    recycles: bool = False
    shut_lines: str | None = None  # "metered" or "unmetered"
    tanks: bool = False


FLOWS = Kind()
ASSAYS = Kind(carries=ASSAYED, flows_read=0.6)
HEAT = Kind(carries=("temperature",), flows_read=0.8)
KINDS = {
    "flows": FLOWS,
    "flows-recycles": replace(FLOWS, recycles=True),
    "flows-thin": replace(FLOWS, flows_read=0.7),
    "flows-shut": replace(FLOWS, shut_lines="metered"),
    "flows-shut-unmetered": replace(FLOWS, shut_lines="unmetered"),
    "flows-tanks": replace(FLOWS, tanks=True),
    "assays": ASSAYS,
    "assays-recycles": replace(ASSAYS, recycles=True),
    "assays-thin": replace(ASSAYS, flows_read=0.3, qualities_read=0.9),
    "assays-shut": replace(ASSAYS, shut_lines="metered"),
    "assays-shut-unmetered": replace(ASSAYS, shut_lines="unmetered"),
    "assays-tanks": replace(ASSAYS, tanks=True),
    "heat": HEAT,
    "heat-recycles": replace(HEAT, recycles=True),
    "heat-thin": replace(HEAT, flows_read=0.6, qualities_read=0.85),
    "heat-tanks": replace(HEAT, tanks=True),
}


@dataclass(frozen=True)
class Instrument:
    """A meter on one quantity of a stream or tank. With `percent`, its sigma is that much of each reading."""

    place: str
    quantity: str
    sigma: float
    percent: float | None = None

    def sigma_at(self, value):
        return self.sigma if self.percent is None else abs(value) * self.percent / 100


@dataclass(frozen=True)
class Plant:
    """`truth` has a row for each period. Its columns, and the meters, go by plantrec's names for the variables."""

    streams: dict[str, Ends]
    carries: tuple[str, ...]
    tanks: list[str]
    shut: list[str]
    meters: dict[str, Instrument]
    truth: pd.DataFrame

    @cached_property
    def linearised(self) -> LinearisedPlant:
        return LinearisedPlant(self)

    def build(self, *, padding: int = 0, shuffle: int | None = None) -> tuple:
        """The model and its meters, beside `padding` unconnected pipes, in the order that the seed `shuffle` gives."""
        flowsheet = Flowsheet(Energy(temperature_unit="°C"))
        ends, instruments = dict(self.streams), dict(self.meters)
        for name, pipe_ends in pipes(padding).items():
            ends[name] = pipe_ends
            instruments[name] = Instrument(name, "flow", sigma=1.0)
        places = {}
        for name in shuffled(ends, shuffle):
            source, target = ends[name]
            cargo = self._cargo() if name in self.streams else {}
            places[name] = flowsheet.add_stream(name, source=source, target=target, unit="t", **cargo)
        for name in self.tanks:
            places[name] = flowsheet.add_node(name, Tank())
        meters = {tag: meter_for(instruments[tag], places) for tag in shuffled(instruments, shuffle)}
        return flowsheet.build(), meters

    def _cargo(self) -> dict:
        if self.carries == ASSAYED:
            return {"components": COMPONENTS}
        return {"cp": 2.0} if self.carries else {}


@dataclass(frozen=True)
class Fault:
    """`size` is by how much the meter reads too high, and `statistic` what its measurement test is expected to give."""

    meter: str
    kind: str
    size: float
    statistic: float


@dataclass(frozen=True)
class Trial:
    """Simulated readings of a plant, and the one plain fault of each row that has one."""

    plant: Plant
    readings: pd.DataFrame
    faults: dict[int, Fault] = field(default_factory=dict)

    def solve(self, estimator="bayes", *, padding: int = 0, shuffle: int | None = None) -> pr.Result:
        model, meters = self.plant.build(padding=padding, shuffle=shuffle)
        readings = self.readings.join(pipe_readings(padding, self.readings.index))
        return pr.reconcile(model, meters, readings[list(meters)], estimator=estimator)


def random_trial(kind: str, streams: int, seed: int, *, rows: int = 12, faults: tuple[str, ...] = FAULTS) -> Trial:
    """The same arguments give the same trial. With `faults=()` the readings hold noise alone."""
    rng = np.random.default_rng([seed, streams, *kind.encode()])
    plant = random_plant(KINDS[kind], streams, rows, rng)
    readings = noisy_readings(plant, rng)
    planted = {}
    faulty_rows = range(1, rows, TANK_SPACING) if plant.tanks else range(rows)
    for row in faulty_rows if faults else ():
        if fault := plain_fault(plant, row, faults, rng):
            planted[row] = fault
            readings.loc[row, fault.meter] = spoiled(readings.loc[row, fault.meter], fault)
    return Trial(plant, readings, planted)


def random_plant(kind: Kind, streams: int, rows: int, rng: np.random.Generator) -> Plant:
    """A plant of about that many streams. In half of the plants, most flow meters have percentage sigmas."""
    nodes = [f"N{index}" for index in range(streams // 3 + 2)]
    parcels = Parcels(kind.carries, rows, rng)
    few = 1 + streams // 25  # tanks, shut lines or recycles
    tanks = [f"T{index}" for index in range(few)] if kind.tanks else []
    stocks = {tank: fill_and_draw(tank, nodes, parcels, rng) for tank in tanks}
    for _ in range(few if kind.recycles else 0):
        loop = random_route(nodes, rng, fewest=2)
        parcels.send([None, *loop, None], random_flow(rows, rng))
        parcels.send([*loop, loop[0]], rng.uniform(0.5, 4) * random_flow(rows, rng))
    while len(parcels.flows) < streams:
        parcels.send([None, *random_route(nodes, rng), None], random_flow(rows, rng))
    flowing = len(parcels.flows)
    for index in range(few if kind.shut_lines else 0):
        parcels.send(shut_route(list(parcels.flows)[:flowing], f"idle{index}", rng), np.zeros(rows))

    ends = {f"S{index}": each for index, each in enumerate(parcels.flows)}
    shut = list(ends)[flowing:]
    truth = {}
    for name, each in ends.items():
        truth |= parcels.truth(name, each)
    percentages = rng.random() < 0.5
    meters = {}
    for name in ends:
        meters |= stream_meters(name, truth[name].mean(), kind, percentages, rng)
    for tank, stock in stocks.items():
        truth |= {f"{tank}.opening": stock[:-1], f"{tank}.stock": stock[1:], f"{tank}.change": np.diff(stock)}
        meters[f"{tank}.stock"] = Instrument(tank, "stock", sigma=rng.uniform(0.5, 2))
    return Plant(ends, kind.carries, tanks, shut, meters, pd.DataFrame(truth))


class Parcels:
    """The flow between each pair of nodes, and what it carries, added up over the parcels sent."""

    def __init__(self, carries: tuple[str, ...], rows: int, rng: np.random.Generator) -> None:
        self.rows = rows
        self.flows = defaultdict(lambda: np.zeros(rows))
        self._loads = defaultdict(lambda: np.zeros((rows, len(carries))))
        self._stagnant = {}  # what a line holds if it does not flow
        self._carries, self._rng = carries, rng

    def send(self, route: list, flow: np.ndarray) -> None:
        qualities = self._random_qualities()
        for ends in pairwise(route):
            self.flows[ends] += flow
            self._loads[ends] += np.outer(flow, qualities)
            self._stagnant[ends] = qualities

    def truth(self, name: str, ends: Ends) -> dict[str, np.ndarray]:
        flow = self.flows[ends]
        stagnant = np.tile(self._stagnant[ends], (self.rows, 1))
        qualities = self._loads[ends] / flow[:, None] if flow.any() else stagnant
        truth = {name: flow}
        for quantity, values in zip(self._carries, qualities.T, strict=True):
            truth[f"{name}.{quantity}"] = values
        if self._carries == ASSAYED:
            truth[f"{name}.fraction.C"] = 1 - qualities.sum(axis=1)
            for component in COMPONENTS:
                truth[f"{name}.{component}"] = flow * truth[f"{name}.fraction.{component}"]
        return truth

    def _random_qualities(self) -> np.ndarray:
        if self._carries == ASSAYED:
            return self._rng.dirichlet([3] * len(COMPONENTS))[: len(ASSAYED)]
        return self._rng.uniform(30, 250, len(self._carries))


def random_flow(rows: int, rng: np.random.Generator) -> np.ndarray:
    return rng.uniform(10, 100) * rng.lognormal(0, SWING, rows)


def random_route(nodes: list[str], rng: np.random.Generator, fewest: int = 1) -> list[str]:
    """Up to four neighbouring nodes. They are in rising order, so routes alone make no recycle."""
    first = rng.integers(max(1, len(nodes) - REACH + 1))
    near = nodes[first : first + REACH]
    count = rng.integers(fewest, min(4, len(near)) + 1)
    return [near[index] for index in sorted(rng.choice(len(near), count, replace=False))]


def fill_and_draw(tank: str, nodes: list[str], parcels: Parcels, rng: np.random.Generator) -> np.ndarray:
    """Fill a tank by one route and draw on it by another. Gives its stock at the start, and after each row."""
    drawn = random_flow(parcels.rows, rng)
    stock = drawn.mean() * (8 + rng.uniform(-0.2, 0.2, len(drawn) + 1))  # it holds about eight periods' flow
    parcels.send([None, *random_route(nodes, rng)[:1], tank], drawn + np.diff(stock))
    parcels.send([tank, *random_route(nodes, rng), None], drawn)
    return stock


def shut_route(flowing: list[Ends], idle_node: str, rng: np.random.Generator) -> list:
    """A bypass of a random stream, by way of a node that nothing else passes."""
    source, target = flowing[rng.integers(len(flowing))]
    return [source, idle_node, target]


def stream_meters(name: str, flow: float, kind: Kind, percentages: bool, rng: np.random.Generator) -> dict:
    meters = {}
    is_shut = flow == 0
    is_first = name == "S0"  # always read, since assays alone give no scale
    if is_shut and kind.shut_lines == "metered":
        meters[name] = Instrument(name, "flow", SHUT_SIGMA)
    elif not is_shut and (is_first or rng.random() < kind.flows_read):
        percent = round(rng.uniform(0.5, 2.5), 2)
        as_percentage = percentages and rng.random() < 0.8
        meters[name] = Instrument(name, "flow", flow * percent / 100, percent if as_percentage else None)
    for quantity in kind.carries:
        if rng.random() < kind.qualities_read:
            sigma = rng.uniform(0.3, 1.5) if quantity == "temperature" else rng.uniform(0.002, 0.005)
            meters[f"{name}.{quantity}"] = Instrument(name, quantity, sigma)
    return meters


def noisy_readings(plant: Plant, rng: np.random.Generator) -> pd.DataFrame:
    readings = {}
    for tag, meter in plant.meters.items():
        truth = plant.truth[tag].to_numpy()
        readings[tag] = rng.normal(truth, meter.sigma_at(truth))
    return pd.DataFrame(readings)


def plain_fault(plant: Plant, row: int, kinds: tuple[str, ...], rng: np.random.Generator) -> Fault | None:
    """A random fault that the other meters show plainly, by the balances linearised at the truth.

    Its statistic is its size over the sigma of the gap between the reading and what the other meters make of it.
    """
    tags = list(plant.meters)
    for _ in range(DRAWS):
        tag, kind = tags[rng.integers(len(tags))], kinds[rng.integers(len(kinds))]
        meter, truth = plant.meters[tag], plant.truth.loc[row, tag]
        if kind == "bias":
            size = rng.choice([-1, 1]) * rng.uniform(10, 30) * meter.sigma_at(truth)
        else:
            size = (SLIPS[kind] - 1) * truth
        own_sigma = max(meter.sigma_at(truth), meter.sigma_at(truth + size))
        statistic = abs(size) / np.hypot(own_sigma, plant.linearised.sigma_without(row, tag))
        if statistic > PLAIN:
            return Fault(tag, kind, float(size), float(statistic))
    return None


def spoiled(reading: float, fault: Fault) -> float:
    return reading + fault.size if fault.kind == "bias" else reading * SLIPS[fault.kind]


def meter_for(instrument: Instrument, places: dict) -> pr.Meter:
    place = places[instrument.place]
    if instrument.quantity in ASSAYED:
        variable = place.fraction(instrument.quantity.removeprefix("fraction."))
    else:
        variable = getattr(place, instrument.quantity)
    return pr.Meter(variable, sigma=instrument.sigma if instrument.percent is None else f"{instrument.percent}%")


def pipes(count: int) -> dict[str, Ends]:
    """Unconnected pipes, each a stream in and a stream out."""
    inlets = {f"P{index}in": (None, f"P{index}") for index in range(count)}
    outlets = {f"P{index}out": (f"P{index}", None) for index in range(count)}
    return inlets | outlets


def pipe_readings(count: int, index: pd.Index) -> pd.DataFrame:
    noise = np.random.default_rng(count).standard_normal((len(index), 2 * count))
    return pd.DataFrame(50 + noise, index=index, columns=list(pipes(count)))


def shuffled(names, seed: int | None) -> list[str]:
    names = list(names)
    if seed is not None:
        np.random.default_rng(seed).shuffle(names)
    return names
