"""The part of a period's record that speaks of faults."""

from typing import NamedTuple

import numpy as np

from plantrec._errors import listing
from plantrec.diagnosis._thresholds import normal_threshold
from plantrec.measurements._meter import INTERVAL95
from plantrec.reconciliation._judgement import Verdicts
from plantrec.reconciliation._plain import Record, numbers
from plantrec.reconciliation._testing import Tests
from plantrec.reconciliation.methods._method import Values

_SUSPECT = 0.5
_SURE, _CLEAR_RATIO = 0.8, 16
_FEW_METERS, _ALARMS = 30, 0.04

UNCHECKED = dict.fromkeys(
    [
        "z",
        "suspect",
        "fault_probability",
        "fault_size",
        "fault_sigma",
        "group",
        "flagged",
        "likelihood_ratio",
        "vdi2048",
    ]
)


def add_faults(record: Record, verdicts: Verdicts, tests: Tests, values: Values) -> None:
    """Fill in each checked meter's entry, and what follows for the period."""
    tags, probability = list(record["meters"]), np.round(np.clip(verdicts.probability, 0, 1), 6).tolist()
    groups = _groups(verdicts, probability, tags)
    _fill_meters(record, groups, probability, verdicts, tests, values)
    suspects = [group for group in groups if group.suspect]
    suspects.sort(
        key=lambda group: (
            -round(group.probability, 4),
            -round(float(verdicts.likelihood_ratio[group.meters[0]]), 6),
            tags[group.meters[0]],
        )
    )
    leaks = values.local.system.equations.inventory.leaks
    record["faults"] = [
        _fault(record, tags, each.meters, each.probability, each.meters[0] in leaks) for each in suspects
    ]
    record["sigma_factor"], record["vdi2048"] = verdicts.understated, _vdi2048(record["global_test"], tests, tags)
    record["warnings"] = (
        _warnings(verdicts, tags, values, _doubted(record, groups, verdicts, values)) + record["warnings"]
    )


class _Group(NamedTuple):
    """Meters that look alike, the likeliest first."""

    meters: list[int]
    probability: float
    suspect: bool


def _groups(verdicts: Verdicts, probability: list[float], tags: list[str]) -> list[_Group]:
    # Among many meters, one would pass 0.5 by chance in too many periods; so one must also fail the test over all.
    checked, groups = int(np.isfinite(verdicts.likelihood_ratio).sum()), []
    alarm = checked <= _FEW_METERS or np.nanmax(verdicts.likelihood_ratio) > normal_threshold(checked, _ALARMS) ** 2
    for group, chance in verdicts.groups:
        meters = sorted(group.tolist(), key=lambda meter: (-probability[meter], tags[meter]))
        together = min(max(round(float(chance), 6), probability[meters[0]]), 1.0)
        groups.append(_Group(meters, together, bool(alarm) and together > _SUSPECT))
    return groups


def _fill_meters(
    record: Record, groups: list[_Group], probability: list[float], verdicts: Verdicts, tests: Tests, values: Values
) -> None:
    tags, entries = list(record["meters"]), list(record["meters"].values())
    columns = tests.z, verdicts.size, verdicts.size_sigma, verdicts.likelihood_ratio, tests.vdi
    figures = list(zip(*map(numbers, columns), strict=True))
    for meters, _, suspect in groups:
        for meter in meters:
            entry = entries[meter]
            entry["z"], entry["fault_size"], entry["fault_sigma"], entry["likelihood_ratio"], entry["vdi2048"] = (
                figures[meter]
            )
            entry["fault_probability"] = probability[meter]
            entry["suspect"] = suspect and entry["fault_size"] is not None  # a prior of 0 rules it out
            entry["flagged"] = entry["suspect"] if values.flagged is None else bool(values.flagged[meter])
            entry["group"] = [tags[member] for member in meters] if len(meters) > 1 else None


def _vdi2048(test: Record, tests: Tests, tags: list[str]) -> Record | None:
    if not test["dof"]:
        return None
    failing = [tags[meter] for meter in np.flatnonzero(tests.vdi > INTERVAL95)]
    return {
        "quality": test["statistic"] / test["critical"],
        "failing": failing,
        "passed": test["passed"] and not failing,
    }


def _doubted(record: Record, groups: list[_Group], verdicts: Verdicts, values: Values) -> list[str]:
    """The meters that the estimator discounts, though the fault may well be elsewhere."""
    if values.flagged is None:
        return []
    entries, clear = list(record["meters"].items()), values.flagged & (verdicts.likelihood_ratio > _CLEAR_RATIO)
    unsure = (entries[meter] for group in groups if group.probability < _SURE for meter in group.meters if clear[meter])
    return [tag for tag, entry in unsure if _discounted(entry)]


def move_leaks(record: Record, leaks: list[int], *, blank_assumed: bool) -> None:
    """A leak is solved as a meter that reads 0, but reported by its node, with the loss as its size.

    With `blank_assumed`, a loss that is only assumed to be 0 has no value.
    """
    tags, keys = (
        list(record["meters"]),
        ("suspect", "fault_probability", "fault_sigma", "group", "flagged", "likelihood_ratio"),
    )
    for tag in (tags[leak] for leak in leaks):
        entry = record["meters"].pop(tag)
        node, variable = tag.removesuffix(".leak"), record["variables"][tag]
        ruled_out = entry["suspect"] and not entry["sigma"] > 10 * entry["reading_sigma"] if entry["sigma"] else False
        if blank_assumed and record["status"] == "converged" and (entry["suspect"] is None or ruled_out):
            variable |= {"value": None, "sigma": None, "class": "unobservable"}
            reason = "this estimator allows for none" if ruled_out else "nothing could show one"
            record["warnings"].append(f"The values assume that there is no leak at {node}, since {reason}.")
        loss = None if entry["fault_size"] is None else -entry["fault_size"]
        record["leaks"][node] = {key: entry[key] for key in keys} | {"fault_size": loss}


def _fault(record: Record, tags: list[str], meters: list[int], probability: float, leak: bool) -> Record:
    """The size is that if the likeliest of the group is the faulty one."""
    first = record["meters"][tags[meters[0]]]
    size, half_width = (-1 if leak else 1) * first["fault_size"], INTERVAL95 * first["fault_sigma"]
    return {
        "meters": [tags[meter] for meter in meters],
        "kind": "leak" if leak else "bias",
        "probability": probability,
        "size": size,
        "interval95": [size - half_width, size + half_width],
    }


def _warnings(verdicts: Verdicts, tags: list[str], values: Values, doubted: list[str]) -> list[str]:
    warnings = []
    if factor := verdicts.understated:
        effect = (
            "The fault probabilities allow for that; correct the sigmas or the model before relying on the values."
            if verdicts.sigma_factor > 1
            else "Or several meters are faulty at once. Values and suspects are unreliable until that is settled."
        )
        warnings.append(
            f"Most balances fail: the stated uncertainties look too small, by a factor of about {factor:.2g}. {effect}"
        )
    groups = {tuple(sorted(tags[meter] for meter in group)) for group in values.rivals}
    warnings += [f"The balances cannot tell a fault in {listing(group, last='or')} apart." for group in sorted(groups)]
    if values.rivals:
        discounted = listing(tags[group[0]] for group in values.rivals)
        warnings.append(f"The values discount {discounted}; their sigmas allow for the fault being in a look-alike.")
    if doubted:
        warnings.append(
            f"The values discount {listing(doubted)}, but the fault may well be elsewhere, and the sigmas need not "
            "show that. The bayes estimator allows for it."
        )
    return warnings


def _discounted(entry: Record) -> bool:
    if entry["reconciled"] is None:
        return True
    gap, sigma = abs(entry["reading"] - entry["reconciled"]), entry["reading_sigma"]
    return bool(gap > 5 * sigma and gap > 0.8 * abs(entry["fault_size"] or 0))
