"""The result as plain data, in the shape of the JSON."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import ProductExpression, SumExpression

from plantrec._arrays import Flags, Floats, Indices
from plantrec._errors import listing
from plantrec._tags import Tag
from plantrec.diagnosis._thresholds import chi_square_threshold
from plantrec.measurements._meter import INTERVAL95
from plantrec.measurements._periods import Period
from plantrec.model._equations import Equations
from plantrec.reconciliation._fault_record import UNCHECKED, add_faults
from plantrec.reconciliation._judgement import Verdicts
from plantrec.reconciliation._plain import Record, number, numbers
from plantrec.reconciliation._testing import Tests
from plantrec.reconciliation.methods._method import Estimate, Values
from plantrec.solvers._problem import Status
from plantrec.solvers._system import System


def global_test(statistic: float | None, dof: int | None) -> Record:
    """With no degrees of freedom nothing is tested, so it neither passes nor fails."""
    if statistic is None or not dof:
        return {"statistic": statistic if statistic is None else 0.0, "dof": dof, "critical": None, "passed": None}
    statistic, critical = float(statistic), chi_square_threshold(dof)
    return {"statistic": statistic, "dof": dof, "critical": critical, "passed": statistic <= critical}


def failed_period(equations: Equations, period: Period, status: Status, message: str, solver: str) -> Record:
    blank = dict.fromkeys(["value", "sigma", "unit", "class", "at_bound"])
    return {
        "label": period.label,
        "status": status.value,
        "message": message,
        "solver": solver,
        "global_test": global_test(None, None),
        "variables": {tag.name: blank | {"unit": tag.unit} for tag in reported(equations).values()},
        "balances": {name: dict.fromkeys(["before", "after", "z"]) for name in _balances(equations).values()},
        "meters": _readings(equations, period),
        "leaks": {},
        "faults": [],
        "sigma_factor": None,
        "vdi2048": None,
        "warnings": [],
    } | ({"spoiled_rows": dict(period.spoiled)} if len(period.readings) > 1 else {})


@dataclass(frozen=True, eq=False)
class Solved:
    """Everything that is known of one converged period."""

    period: Period
    values: Values
    tests: Tests
    verdicts: Verdicts

    def record(self, solver: str) -> Record:
        equations, tests, local = self.equations, self.tests, self.values.local
        record = failed_period(equations, self.period, Status.CONVERGED, "", solver)
        record |= {"message": None, "global_test": global_test(tests.statistic, tests.dof)}
        unknowns = len(local.point)
        values = np.concatenate([local.point, local.values[len(equations.conditions) :]])
        values[np.isnan(self.values.sigma)] = np.nan
        # Known no better than its bounds say: the composition of a stream that hardly flows.
        vague = (self.values.sigma[:unknowns] > local.system.upper - local.system.lower) & ~local.system.held
        values[np.setdiff1d(np.flatnonzero(vague), equations.direct[self.period.measured])] = np.nan
        sigma, classes = numbers(np.where(np.isfinite(values), self.values.sigma, np.nan)), self._classes(values)
        at_bound, found = np.append(self._at_bound(), np.zeros(len(values), dtype=bool)).tolist(), numbers(values)
        for entry, place in zip(record["variables"].values(), reported(equations), strict=True):
            entry["value"], entry["sigma"], entry["class"] = found[place], sigma[place], classes[place]
            entry["at_bound"] = found[place] is not None and at_bound[place]
        record["variables"] |= fixed_entries(local.system)
        _blank_idle(record["variables"], equations)
        for place, entry in enumerate(record["meters"].values(), unknowns):
            entry["reconciled"], entry["sigma"] = found[place], sigma[place]
        before, after, z = map(numbers, (self.verdicts.imbalances.before, local.values, self.verdicts.imbalances.z))
        for row, name in _balances(equations).items():
            record["balances"][name] = {"before": before[row], "after": after[row], "z": z[row]}
        record["warnings"] = self._warnings(record)
        add_faults(record, self.verdicts, tests, self.values)
        return record

    @property
    def equations(self) -> Equations:
        return self.values.local.system.equations

    @property
    def _pressing(self) -> Indices:
        inequalities = not self.equations.equality.all()
        return np.flatnonzero(self.values.local.pressing(self.values.scale) if inequalities else [])

    def _classes(self, values: Floats) -> list[str]:
        return classify(self.equations, ~np.isnan(self.period.centre), self.tests.redundant, np.isfinite(values))

    def _at_bound(self) -> Flags:
        """An inequality in one variable is a bound too."""
        equations, at_bound = self.equations, np.array(self.values.local.at_bound)
        for row in self._pressing:
            columns = equations.columns[(equations.rows == row) & ~self.values.local.system.held[equations.columns]]
            at_bound[columns] |= len(columns) == 1
        return at_bound

    def _warnings(self, record: Record) -> list[str]:
        inventory, warnings = self.equations.inventory, list(self.values.warnings)
        if unknown := [name for name, entry in record["variables"].items() if entry["value"] is None]:
            warnings.append(f"No value for {listing(unknown, most=30)}: the readings leave this unobservable.")
        if pressing := list(dict.fromkeys(inventory.conditions[row].name for row in self._pressing)):
            warnings.append(f"The answer rests on the inequality {listing(pressing)}.")
        return warnings


def _blank_idle(entries: Record, equations: Equations) -> None:
    """The results that need a flow which cannot be told from 0."""
    for tag, _ in equations.inventory.results:
        if any((flow := entries[name])["value"] is None or flow["value"] <= 3 * flow["sigma"] for name in tag.needs):
            entries[tag.name] |= {"value": None, "sigma": None, "class": "unobservable"}


def fixed_entries(system: System) -> Record:
    values = numbers(system.state.inputs)
    return {
        tag.name: {"value": values[index], "sigma": 0.0, "unit": tag.unit, "class": "fixed", "at_bound": False}
        for index, tag in system.equations.fixed.items()
    }


def reported(equations: Equations) -> dict[int, Tag]:
    """The variables and results that a period reports, by their place in `Linear.outputs`."""
    results = enumerate(equations.inventory.results, len(equations.unknowns) + len(equations.meters))
    own = {place: tag for place, tag in enumerate(equations.tags[: equations.own]) if not tag.hidden}
    return own | {place: tag for place, (tag, _) in results}


def classify(equations: Equations, read: Flags, redundant: Flags, known: Flags) -> list[str]:
    """The class of each of `Linear.outputs`. A meter counts for a variable if it reads that one alone."""
    unknowns, inventory = len(equations.unknowns), equations.inventory
    results = {
        id(part): len(known) - len(inventory.results) + index for index, (_, part) in enumerate(inventory.results)
    }
    classes = ["observable"] * len(known)
    counts = np.bincount(equations.rows, minlength=equations.size)
    sole = np.zeros(equations.size, dtype=int)
    sole[equations.rows] = equations.columns
    for meter in sorted(np.flatnonzero(read), key=lambda meter: redundant[meter]):
        row = equations.meters[meter]
        places = [
            unknowns + meter,
            sole[row] if counts[row] == 1 else None,
            results.get(id(_unscaled(inventory.measured[meter]))),
        ]
        for place in places:
            if place is not None:
                classes[place] = "redundant" if redundant[meter] else "nonredundant"
    return [kind if is_known else "unobservable" for kind, is_known in zip(classes, known, strict=True)]


def _unscaled(part: Any) -> Any:
    """What a meter reads, without the conversion to its own unit."""
    while isinstance(part, SumExpression | ProductExpression):
        if len(varying := [each for each in part.args if not isinstance(each, float | int)]) != 1:
            break
        part = varying[0]
    return part


def parameter_records(equations: Equations, estimate: Estimate | None) -> tuple[Record, list[str]]:
    """The parameters, with their correlations, and warnings about them."""
    tags = equations.tags[equations.own :]
    records: Record = {
        tag.name: {
            "value": None,
            "sigma": None,
            "unit": tag.unit,
            "at_bound": None,
            "correlations": {},
            "interval95": None,
        }
        for tag in tags
    }
    if estimate is None or not tags:
        return records, []
    shared, first = estimate.final.shared, estimate.final.periods[0]
    identified, root = shared.identified, shared.root if estimate.parameter_root is None else estimate.parameter_root
    sigma = np.linalg.norm(root, axis=1)
    unit_root = root / np.where(identified & (sigma > 0), sigma, np.nan)[:, None]
    correlations = np.clip(unit_root @ unit_root.T, -1, 1) if root.size else np.full((len(tags), len(tags)), np.nan)
    for index in np.flatnonzero(identified):
        records[tags[index].name] |= {
            "value": number(first.local.point[equations.own + index]),
            "sigma": number(sigma[index]),
            "interval95": numbers(
                first.local.point[equations.own + index] + INTERVAL95 * sigma[index] * np.array([-1, 1])
            ),
            "at_bound": bool(first.at_bound[equations.own + index]),
            "correlations": {tag.name: number(value) for tag, value in zip(tags, correlations[index], strict=True)},
        }
    warnings = []
    if blind := [tag.name for tag, known in zip(tags, identified, strict=True) if not known]:
        warnings.append(
            f"The data cannot identify {listing(blind)}: other values fit the readings as well. "
            "Add periods at other conditions, add a meter, or give a prior."
        )
    for row, column in zip(*np.nonzero(np.triu(np.abs(correlations) > 0.9999, 1)), strict=True):
        pair = f"{tags[row].name} and {tags[column].name}"
        warnings.append(
            f"The estimates of {pair} move together: the data fix little more than one combination of them."
        )
    return records, warnings


def _balances(equations: Equations) -> dict[int, str]:
    return {
        row: part.name
        for row, part in enumerate(equations.inventory.conditions)
        if part.balance and not equations.constant[row]
    }


def _readings(equations: Equations, period: Period) -> Record:
    blank, entries = dict.fromkeys(["reconciled", "sigma"]) | UNCHECKED, {}
    for index, name in enumerate(equations.inventory.meters):
        reading = number(period.centre[index])
        entries[name] = {
            "reading": reading,
            "reading_sigma": None if reading is None else number(period.centre_sigma[index]),
        }
        entries[name] |= blank
        if len(period.readings) > 1:
            count = int(np.isfinite(period.readings[:, index]).sum())
            entries[name] |= {"replicates": count, "scatter": number(period.sigma[index]) if count else None}
    return entries
