"""From a table of readings to steady states, each with its readings and their standard deviations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec._errors import InputError, listing, located, suggest
from plantrec.measurements._meter import Meter, Uncertainty
from plantrec.measurements._rows import spoiled_probabilities
from plantrec.measurements._scatter import centre, far_exceeds, scatter
from plantrec.measurements._table import Table

_FLOOR = 0.01  # of a meter's typical reading: the least magnitude of which a percentage is taken
_CONSTANT = 0.01  # of its reading: the uncertainty of a constant column that states none
_FEW_REPLICATES = 10
_SPOILED = 0.5  # the probability beyond which a row counts as spoiled
_FEWEST_TO_SPOIL = 5  # with fewer rows, there is too little to hold one against
_SPOILED_ROUNDS = 4  # at most; they end once the same rows are found twice
_RESTLESS = 2  # times its stated sigma: a meter whose sigma has grown so far was not steady
_ROUNDING = 1e-12  # of an exact reading, by which its replicates may differ
_SCATTER_DIVISOR = 10  # a constant column keeps a scatter of a tenth of its offset, since 0 would make it exact


@dataclass(frozen=True, eq=False)
class Period:
    """One steady state. Arrays run over the meters; a missing reading is NaN, and an exact one has sigma 0."""

    label: str
    readings: Floats  # (replicates, meters)
    sigma: Floats  # of each reading's own error
    systematic: Floats  # of the offset that a meter's replicates share
    centre: Floats
    centre_sigma: Floats
    spoiled: Mapping[str, float] = field(default_factory=dict)  # replicates that are wrong as a whole, and how surely

    @classmethod
    def single(cls, label: str, readings: Floats, sigma: Floats) -> Self:
        return cls(label, readings[None, :], sigma, np.zeros(len(sigma)), readings, sigma)

    @property
    def measured(self) -> Flags:
        """Meters that were read, with an error."""
        return np.asarray(~np.isnan(self.centre) & (self.sigma > 0))

    def of(self, meters: Indices) -> Self:
        return replace(
            self,
            readings=self.readings[..., meters],
            sigma=self.sigma[..., meters],
            systematic=self.systematic[..., meters],
            centre=self.centre[..., meters],
            centre_sigma=self.centre_sigma[..., meters],
        )

    def padded(self, count: int) -> Self:
        """With so many more meters, which were not read."""
        return replace(
            self,
            readings=_padded(self.readings, count, np.nan),
            sigma=_padded(self.sigma, count),
            systematic=_padded(self.systematic, count),
            centre=_padded(self.centre, count, np.nan),
            centre_sigma=_padded(self.centre_sigma, count),
        )


@dataclass(frozen=True, eq=False)
class Periods:
    """A run's steady states. Arrays run over the periods and the meters, as in a `Period`."""

    labels: Sequence[str]
    readings: Floats
    sigma: Floats  # of the whole error
    systematic: Floats  # of the part of it that all of a meter's readings share
    replicates: Period | None = None  # if the one period was read several times; the arrays then hold its centres

    def of(self, meters: Indices, rows: Indices | slice = slice(None)) -> "Periods":
        """For some meters, and some rows."""
        return Periods(
            labels=np.array(self.labels, dtype=object)[rows].tolist(),
            readings=self.readings[rows][:, meters],
            sigma=self.sigma[rows][:, meters],
            systematic=self.systematic[rows][:, meters],
            replicates=self.replicates.of(meters) if self.replicates else None,
        )

    def padded(self, count: int) -> "Periods":
        """With so many more meters, which were not read."""
        if not count:
            return self
        return Periods(
            labels=self.labels,
            readings=_padded(self.readings, count, np.nan),
            sigma=_padded(self.sigma, count),
            systematic=_padded(self.systematic, count),
            replicates=self.replicates.padded(count) if self.replicates else None,
        )


def make_periods(
    meters: Mapping[str, Meter], table: Table, rows: str, *, parts: Indices | None = None, drop_spoiled: bool = False
) -> tuple[Periods, list[str]]:
    """The periods, and warnings about the readings. `parts` numbers each meter's unconnected part of the plant."""
    if rows not in ("periods", "replicates"):
        raise InputError(f'rows cannot be "{rows}".{suggest(rows, ["periods", "replicates"])}')
    readings, warnings = _gather(meters, table, repeat_values=rows == "periods")
    floors = _FLOOR * typical_magnitudes(meters, readings, parts)
    if rows == "periods":
        scatter, systematic = _sigmas(meters, readings, floors)
        return Periods(table.labels, readings, np.hypot(scatter, systematic), systematic), warnings
    spoiled = _spoiled_rows(meters, readings, floors)
    named = {table.labels[row]: round(float(spoiled[row]), 6) for row in np.flatnonzero(spoiled > _SPOILED).tolist()}
    if named:
        verdict = "Spoiled as a whole, and left out" if drop_spoiled else "Spoiled as a whole"
        warnings.append(f"{verdict}: row {listing(named, most=30)}.")
    kept = readings[(spoiled <= _SPOILED) | (not drop_spoiled)]
    # A meter's stated value sits in the first row, and must not be dropped with it.
    only_reading_lost = np.isnan(kept).all(axis=0) & (np.isfinite(readings).sum(axis=0) == 1)
    kept[0] = np.where(only_reading_lost, readings[0], kept[0])
    period = replace(_replicates(meters, kept, floors, warnings), spoiled=named)
    periods = Periods([period.label], period.centre[None], period.centre_sigma[None], period.systematic[None], period)
    return periods, warnings


def _sigmas(meters: Mapping[str, Meter], readings: Floats, floors: Floats) -> list[Floats]:
    """Of each reading's own error, and of its systematic one."""
    parts = np.zeros((2, 3, len(meters)))
    for index, (name, meter) in enumerate(meters.items()):
        stated = [meter._scatter, meter._offset]
        if not (any(stated) or meter.exact):
            raise InputError(f"meter {name} needs a sigma or an interval95. Only replicates can do without.")
        parts[:, :, index] = [(part.absolute, part.relative, part.floor) if part else (0, 0, 0) for part in stated]
    stated_floors = parts[0, 2]
    magnitude = np.fmax(np.abs(readings), floors * (stated_floors == 0))  # a stated floor replaces ours
    return [Uncertainty(*part).at(magnitude) for part in parts]


def typical_magnitudes(meters: Mapping[str, Meter], readings: Floats, parts: Indices | None = None) -> Floats:
    """Each meter's median nonzero magnitude. One that has none borrows from its part of the plant, by preference
    from the meters in its unit."""
    sizes = np.sort(np.where(readings != 0, np.abs(readings), np.nan), axis=0)
    counts = np.isfinite(sizes).sum(axis=0)
    columns = np.arange(len(meters))
    own = (sizes[(counts - 1) // 2, columns] + sizes[counts // 2, columns]) / 2
    units = np.array([meter.unit for meter in meters.values()], dtype=object)
    parts = np.zeros(len(meters), dtype=int) if parts is None else parts[: len(meters)]
    typical = own.copy()
    known = ~np.isnan(own)
    for part, unit in set(zip(parts[~known], units[~known], strict=True)):
        near = parts == part
        alike = near & (units == unit)
        lenders = next((group for group in (known & alike, known & near) if group.any()), None)
        typical[alike & ~known] = 1.0 if lenders is None else np.median(own[lenders])
    return np.asarray(typical)


def _padded(values: Floats, count: int, fill: float = 0.0) -> Floats:
    return np.concatenate([values, np.full((*values.shape[:-1], count), fill)], axis=-1)


def _gather(meters: Mapping[str, Meter], table: Table, *, repeat_values: bool) -> tuple[Floats, list[str]]:
    readings = np.full((len(table.labels), len(meters)), np.nan)
    for index, (name, meter) in enumerate(meters.items()):
        if name in table.columns:
            readings[:, index] = table.columns[name]
        elif meter.value is not None:
            readings[: None if repeat_values else 1, index] = meter.value
    absent = [name for name, meter in meters.items() if name not in table.columns and meter.value is None]
    if absent and len(absent) == len(meters):
        raise InputError(f"no readings for {listing(absent)}. Give data with a column for each meter, or each a value.")
    warnings = list(table.warnings)
    if absent:
        warnings.append(f"No column or value for {listing(absent)}: treated as unmeasured.")
    return readings, warnings


def _spoiled_rows(meters: Mapping[str, Meter], readings: Floats, floors: Floats) -> Floats:
    """Each row's probability of being spoiled, against the centre and scatter of the rows that are not."""
    spoiled = np.zeros(len(readings))
    if len(readings) < _FEWEST_TO_SPOIL:
        return spoiled
    for _ in range(_SPOILED_ROUNDS):
        try:
            good = _replicates(meters, readings[spoiled <= _SPOILED], floors, [])
        except InputError:
            break
        if _restless(meters, good, floors):  # then it is the plant that moves
            return np.zeros(len(readings))
        before = spoiled
        errors = (readings - good.centre) / np.where(good.sigma > 0, good.sigma, np.nan)
        spoiled = spoiled_probabilities(errors)
        if np.mean(spoiled > _SPOILED) >= 0.5:  # half the rows: then it is the stated sigmas that are wrong
            return np.zeros(len(readings))
        if np.array_equal(before > _SPOILED, spoiled > _SPOILED):
            break
    return spoiled


def _replicates(meters: Mapping[str, Meter], readings: Floats, floors: Floats, warnings: list[str]) -> Period:
    summary = np.zeros((len(meters), 4))
    constant, few = [], []
    for index, (name, meter) in enumerate(meters.items()):
        column = readings[~np.isnan(readings[:, index]), index]
        with located(f"meter {name}", joint=" "):
            summary[index], is_constant = _summarise(meter, column, floors[index])
        if is_constant:
            constant.append(name)
        elif not (meter.exact or meter._scatter) and 0 < len(column) < _FEW_REPLICATES:
            few.append(name)
    if constant:
        warnings.append(
            f"Constant readings and no sigma for {listing(constant)}: taken as {_CONSTANT:.0%} uncertain. "
            "State a sigma, and check that the meter is not frozen."
        )
    sigma, systematic, centres, centre_sigma = summary.T
    period = Period("1", readings, sigma, systematic, centres, centre_sigma)
    if restless := _restless(meters, period, floors):
        warnings.append(
            f"The replicates of {listing(restless)} scatter far more than their sigma, so their scatter is used. "
            "If the plant was not steady, treat the rows as periods."
        )
    if few:
        warnings.append(
            f"Fewer than {_FEW_REPLICATES} replicates and no sigma for {listing(few)}: "
            "the scatter is a rough guess, so intervals may be too narrow and tests too strict."
        )
    return period


def _restless(meters: Mapping[str, Meter], period: Period, floors: Floats) -> list[str]:
    """The meters whose stated sigma has given way to their scatter."""
    parts = zip(meters.items(), period.sigma, np.fmax(np.abs(period.centre), floors), strict=True)
    return [
        name for (name, meter), sigma, size in parts if meter._scatter and sigma > _RESTLESS * meter._scatter.at(size)
    ]


def _summarise(meter: Meter, column: Floats, floor: float) -> tuple[tuple[float, float, float, float], bool]:
    """(sigma, systematic, centre, its standard error), and whether sigma had to be assumed for a constant column."""
    if not len(column):
        return (0.0, 0.0, np.nan, 0.0), False
    if meter.exact:
        if np.ptp(column) > _ROUNDING * np.abs(column).max():
            raise InputError(f"is exact, but its replicates run from {column.min():g} to {column.max():g}.")
        return (0.0, 0.0, column[0], 0.0), False
    if len(column) == 1 and not (meter._scatter or meter._offset):
        raise InputError("has one reading, which shows no scatter. Give it a sigma.")
    magnitude = max(abs(float(np.median(column))), floor)
    systematic = (meter._offset or Uncertainty()).at(magnitude)
    sigma = meter._scatter.at(magnitude) if meter._scatter else scatter(column, magnitude)
    if meter._scatter and far_exceeds(column, sigma):
        sigma = scatter(column, magnitude)
    assumed = not (sigma or systematic)
    if not sigma:  # the error of a constant column is the same in every row, so it does not average out
        systematic = systematic or _CONSTANT * magnitude
        sigma = systematic / _SCATTER_DIVISOR
    elif not meter._scatter and np.mean(column == np.median(column)) > 0.5:  # nor does a coarse one's rounding
        systematic = float(np.hypot(systematic, 2 * sigma / np.sqrt(12)))
    location, standard_error = centre(column, sigma)
    return (sigma, systematic, location, float(np.hypot(standard_error, systematic))), assumed
