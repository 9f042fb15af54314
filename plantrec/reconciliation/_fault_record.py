"""The part of a period's record that speaks of faults."""

import numpy as np

from plantrec._arrays import Indices
from plantrec._errors import listing
from plantrec.reconciliation._judgement import Judgement
from plantrec.reconciliation._method import Values
from plantrec.reconciliation._plain import Record, number
from plantrec.reconciliation._testing import Tests

_SUSPECT = 0.5
_INTERVAL95 = 1.96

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


def add_faults(record: Record, judged: Judgement, tests: Tests, values: Values) -> None:
    """Fill in each checked meter's entry, and rank the suspects."""
    tags, entries = list(record["meters"]), list(record["meters"].values())
    posterior, faults = judged.posterior, []
    probability = np.round(judged.for_all_meters(np.minimum(posterior.probability, 1), 0.0), 6)
    size, sigma = (judged.for_all_meters(part * judged.scale) for part in (posterior.size, posterior.size_sigma))
    ratios = judged.linear.spread_out(judged.evidence.z**2)
    for group in judged.groups:
        meters = np.array(sorted(judged.meters[group], key=lambda meter: (-probability[meter], tags[meter])))
        together = max(round(judged.group_probability(group), 6), probability[meters[0]])
        for meter in meters:
            suspect = bool(together > _SUSPECT and np.isfinite(size[meter]))  # a prior of 0 rules a meter out
            entries[meter] |= {
                "z": number(tests.z[meter]),
                "suspect": suspect,
                "fault_probability": float(probability[meter]),
                "fault_size": number(size[meter]),
                "fault_sigma": number(sigma[meter]),
                "group": [tags[member] for member in meters] if len(meters) > 1 else None,
                "flagged": suspect if values.flagged is None else bool(values.flagged[meter]),
                "likelihood_ratio": number(ratios[meter]),
                "vdi2048": number(tests.vdi[meter]),
            }
        if together > _SUSPECT:
            faults.append((float(together), float(ratios[meters[0]]), meters))
    faults.sort(key=lambda fault: (-round(fault[0], 4), -round(fault[1], 6), tags[fault[2][0]]))
    record["faults"] = [_fault(record, tags, meters, together, judged) for together, _, meters in faults]
    record["sigma_factor"] = judged.understated
    failing = [tags[meter] for meter in np.flatnonzero(tests.vdi > _INTERVAL95)]
    test = record["global_test"]
    if test["dof"]:
        record["vdi2048"] = {
            "quality": test["statistic"] / test["critical"],
            "failing": failing,
            "passed": test["passed"] and not failing,
        }
    record["warnings"] = _warnings(judged, tags, values) + record["warnings"]


def move_leaks(record: Record, leaks: list[int]) -> None:
    """A leak is solved as a meter that reads 0, but reported by its node, with the loss as its size."""
    tags, keys = (
        list(record["meters"]),
        ("suspect", "fault_probability", "fault_sigma", "group", "flagged", "likelihood_ratio"),
    )
    for tag in (tags[leak] for leak in leaks):
        entry = record["meters"].pop(tag)
        loss = None if entry["fault_size"] is None else -entry["fault_size"]
        record["leaks"][tag.removesuffix(".leak")] = {key: entry[key] for key in keys} | {"fault_size": loss}


def _fault(record: Record, tags: list[str], meters: Indices, probability: float, judged: Judgement) -> Record:
    """The size is that if the likeliest of the group is the faulty one."""
    first = record["meters"][tags[meters[0]]]
    leak = meters[0] in judged.meters[judged.is_leak]
    size, half_width = (-1 if leak else 1) * first["fault_size"], _INTERVAL95 * first["fault_sigma"]
    return {
        "meters": [tags[meter] for meter in meters],
        "kind": "leak" if leak else "bias",
        "probability": probability,
        "size": size,
        "interval95": [size - half_width, size + half_width],
    }


def _warnings(judged: Judgement, tags: list[str], values: Values) -> list[str]:
    warnings = []
    if factor := judged.understated:
        effect = (
            "The fault probabilities allow for that; correct the sigmas or the model before relying on the values."
            if judged.sigma_factor > 1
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
    return warnings
