"""The findings as they are reported: a column for each key of the JSON, with nothing that is not known."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.measurements._periods import Periods
from plantrec.model._equations import State
from plantrec.reconciliation._findings import Findings
from plantrec.reconciliation.results._layout import CLASSES, FIXED, NO_CLASS, UNOBSERVABLE, Layout
from plantrec.reconciliation.results._plain import Record

Columns = dict[str, Floats]  # each over (periods, entries): numbers with NaN for null, or objects with None

_FLOWING = 3  # standard deviations: a flow that is nearer to 0 cannot be told from it
_LEAK_ALLOWED = 10  # times the sigma that holds a loss at 0: with a wider one, the estimator has let it leak


@dataclass(frozen=True, eq=False)
class Figures:
    """`extras` are further keys of some periods, and `remarks` further warnings."""

    layout: Layout
    findings: Findings
    periods: Periods
    state: State
    solver: str  # what was asked to solve a period that failed
    estimator: str = ""  # its name
    statistics: bool = True  # False if there are values alone, and a variance only says that one is known
    extras: dict[int, Record] = field(default_factory=dict)
    remarks: dict[int, list[str]] = field(default_factory=dict)

    @cached_property
    def estimates(self) -> tuple[Floats, Floats]:
        """The value and the sigma at each place; NaN for what the readings do not determine."""
        found = self.findings
        layout = self.layout
        state = self.state
        value = np.hstack([found.point, found.result])
        sigma = np.sqrt(np.hstack([found.variance, found.result_variance]))
        # Known no better than its bounds say: the composition of a stream that hardly flows.
        vague = sigma[:, : len(state.lower)] > state.upper - state.lower
        period, meter = np.nonzero(self._read & (layout.direct >= 0))
        vague[period, layout.direct[meter]] = False
        sigma[:, : len(state.lower)][vague] = np.nan
        place = dict(zip(layout.names, layout.places.tolist(), strict=True))
        for tag in layout.variables:
            if tag.needs:  # a result that means nothing without these flows
                flows = [place[name] for name in tag.needs if name in place]
                flowing = (value[:, flows] > _FLOWING * sigma[:, flows]).all(axis=1)
                sigma[~flowing, place[tag.name]] = np.nan
        return _both_or_neither(value, sigma)

    @cached_property
    def reconciled(self) -> tuple[Floats, Floats]:
        """The value and the sigma of what each meter measures."""
        count = len(self.layout.tags)
        value = self.findings.reconciled[:, :count]
        sigma = np.sqrt(self.findings.reconciled_variance[:, :count])
        return _both_or_neither(value, sigma)

    @cached_property
    def assumed_tight(self) -> tuple[Flags, Flags]:
        """(periods, leaks): where none is assumed since nothing could show one, and since the estimator allows none."""
        found = self.findings
        leaks = np.flatnonzero(self.layout.leaks)
        unchecked = (found.group[:, leaks] < 0) & found.solved[:, None] & self.statistics
        sigma = self.reconciled[1][:, leaks]
        held_tight = (sigma > 0) & (sigma <= _LEAK_ALLOWED * self.periods.sigma[:, leaks])
        return unchecked, found.suspect[:, leaks] & held_tight

    def variables(self) -> Columns:
        """The variables and results, and after them the fixed variables, which a period that is not solved lacks."""
        layout = self.layout
        found = self.findings
        value, sigma = self.estimates
        known = np.isfinite(value)
        classes = layout.classes(self._read, found.redundant[:, : len(layout.tags)], known)
        at_bound = (np.pad(found.at_bound, ((0, 0), (0, found.result.shape[1]))) & known)[:, layout.places]
        value, sigma = value[:, layout.places], sigma[:, layout.places]
        period, leak = np.nonzero(np.logical_or(*self.assumed_tight))
        losses = np.searchsorted(layout.places, layout.direct[layout.leaks][leak])
        value[period, losses] = sigma[period, losses] = np.nan
        classes[period, losses] = UNOBSERVABLE

        described = (found.solved & self.statistics)[:, None]
        fixed = np.ones((len(value), len(layout.fixed)), dtype=bool)
        units = np.array([tag.unit for tag in (*layout.variables, *layout.fixed.values())], dtype=object)
        return {
            "value": np.hstack([value, fixed * self.state.inputs[list(layout.fixed)]]),
            "sigma": np.hstack([np.where(described, sigma, np.nan), 0.0 * fixed]),
            "unit": np.broadcast_to(units, (len(value), len(units))),
            "class": CLASSES[np.hstack([np.where(described, classes, NO_CLASS), FIXED * fixed])],
            "at_bound": np.hstack([_flags(at_bound, described), _flags(~fixed, fixed)]),
        }

    def balances(self) -> Columns:
        found = self.findings
        rows = self.layout.balances
        return {"before": found.before[:, rows], "after": found.after[:, rows], "z": found.nodal[:, rows]}

    def meters(self) -> Columns:
        """Those that stand for leaks too."""
        found = self.findings
        periods = self.periods
        own = slice(len(self.layout.tags))
        checked = found.group[:, own] >= 0
        reconciled, sigma = self.reconciled

        def if_checked(values: Floats) -> Floats:
            return np.where(checked, values[:, own], np.nan)

        columns = {
            "reading": periods.readings[:, own],
            "reading_sigma": np.where(self._read, periods.sigma[:, own], np.nan),
            "reconciled": reconciled,
            "sigma": sigma if self.statistics else np.nan * sigma,
            "z": if_checked(found.z),
            "suspect": _flags(found.suspect[:, own], checked),
            "fault_probability": if_checked(found.probability),
            "fault_size": if_checked(found.size),
            "fault_sigma": if_checked(found.size_sigma),
            "group": self._groups(),
            "flagged": _flags(found.flagged[:, own], checked),
            "likelihood_ratio": if_checked(found.likelihood_ratio),
            "vdi2048": if_checked(found.vdi),
        }
        if periods.replicates is not None and len(periods.replicates.readings) > 1:
            counts = np.isfinite(periods.replicates.readings[:, own]).sum(axis=0)[None]
            columns |= {"replicates": counts, "scatter": np.where(counts, periods.replicates.sigma[own], np.nan)}
        return columns

    def leaks(self) -> Columns:
        """A leak is solved as a meter that reads 0, but reported by its node, with the loss as its size."""
        columns = {key: column[:, self.layout.leaks] for key, column in self.meters().items()}
        keys = "suspect", "fault_probability", "fault_sigma", "group", "flagged", "likelihood_ratio"
        return {key: columns[key] for key in keys} | {"fault_size": -columns["fault_size"]}

    def look_alikes(self, meters: Flags) -> list[tuple[int, list[int]]]:
        """The period and the members of each group that holds these meters, the likeliest member first."""
        found = self.findings
        tags = self.layout.tags
        period, meter = np.nonzero(meters)
        alphabetical = np.argsort(np.argsort(np.array(tags, dtype=str)))
        order = np.lexsort((alphabetical[meter], -found.probability[period, meter], found.group[period, meter], period))
        period, meter = period[order], meter[order]
        groups = period * len(found.group[0]) + found.group[period, meter]
        starts: Indices = np.flatnonzero(np.diff(groups, prepend=-1))
        ends = [*starts[1:].tolist(), len(meter)]
        members = meter.tolist()
        return [
            (row, members[start:end])
            for row, start, end in zip(period[starts].tolist(), starts.tolist(), ends, strict=False)
        ]

    @cached_property
    def _read(self) -> Flags:
        return np.isfinite(self.periods.readings[:, : len(self.layout.tags)])

    def _groups(self) -> Floats:
        """For each meter that has look-alikes, the list of their tags."""
        tags = self.layout.tags
        labels = self.findings.group[:, : len(tags)]
        cells = np.arange(len(labels))[:, None] * (len(tags) + 1) + np.minimum(labels, len(tags) - 1) + 1
        groups = np.full(labels.shape, None, dtype=object)
        group_sizes = np.bincount(cells.ravel(), minlength=1)[cells]
        for period, members in self.look_alikes((group_sizes > 1) & (labels >= 0)):
            for meter in members:
                groups[period, meter] = [tags[member] for member in members]
        return groups


def _both_or_neither(value: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    known = np.isfinite(value + sigma)
    return np.where(known, value, np.nan), np.where(known, sigma, np.nan)


def _flags(values: Flags, known: Flags) -> Floats:
    """As objects, with None where they are not known."""
    return np.array([False, True, None], dtype=object)[np.where(known, values, 2)]
