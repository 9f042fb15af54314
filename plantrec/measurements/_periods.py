"""From a table of readings to steady states, each with its readings and their standard deviations."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec._errors import InputError, listing, located, suggest
from plantrec.measurements._meter import Meter, Uncertainty
from plantrec.measurements._rows import spoiled_probabilities
from plantrec.measurements._scatter import centre, far_exceeds, scatter
from plantrec.measurements._table import Table

_FLOOR = 0.01  # of a meter's typical reading: the least magnitude of which a percentage is taken
_CONSTANT = 0.01  # of its reading: the uncertainty of a constant column that states none
_FEW_REPLICATES = 10


@dataclass(frozen=True, eq=False)
class Period:
    """One steady state. Arrays run over the meters; a missing reading is NaN, and an exact one has sigma 0."""

    label: str
    readings: Floats  # (replicates, meters)
    sigma: Floats  # of each reading's own error
    systematic: Floats  # of the offset that a meter's replicates share
    centre: Floats
    centre_sigma: Floats
    fault_scale: Floats  # the standard deviation in which a meter's faults are counted
    spoiled: Mapping[str, float] = field(default_factory=dict)  # replicates that are wrong as a whole, and how surely

    @classmethod
    def single(cls, label: str, readings: Floats, sigma: Floats, fault_scale: Floats) -> Self:
        return cls(label, readings[None, :], sigma, np.zeros(len(sigma)), readings, sigma, fault_scale)

    @property
    def measured(self) -> Flags:
        """Meters that were read, with an error."""
        return np.asarray(~np.isnan(self.centre) & (self.sigma > 0))

    def centred(self) -> Self:
        """Each meter's centre as its one reading."""
        return self.single(self.label, self.centre, self.centre_sigma, self.fault_scale)

    def without(self, meters: Iterable[int]) -> Self:
        gone = np.isin(np.arange(len(self.sigma)), list(meters))
        return replace(self, readings=np.where(gone, np.nan, self.readings), centre=np.where(gone, np.nan, self.centre))


def make_periods(
    meters: Mapping[str, Meter], table: Table, rows: str, *, drop_spoiled: bool = False
) -> tuple[list[Period], list[str]]:
    """The periods, and warnings about the readings."""
    if rows not in ("periods", "replicates"):
        raise InputError(f'rows cannot be "{rows}".{suggest(rows, ["periods", "replicates"])}')
    readings, warnings = _gather(meters, table, repeat_values=rows == "periods")
    floors = _FLOOR * typical_magnitudes(meters, readings)
    if rows == "replicates":
        spoiled = _spoiled_rows(meters, readings, floors)
        named = {table.labels[row]: round(float(spoiled[row]), 6) for row in np.flatnonzero(spoiled > 0.5).tolist()}
        if named:
            warnings.append(f"Spoiled as a whole{', and left out' * drop_spoiled}: row {listing(named, most=30)}.")
        kept = readings[(spoiled <= 0.5) | (not drop_spoiled)]
        kept[0] = np.where(np.isnan(kept).all(axis=0) & (np.isfinite(readings).sum(axis=0) == 1), readings[0], kept[0])
        return [replace(_replicates(meters, kept, floors, warnings), spoiled=named)], warnings
    sigma, fault_scale = _sigmas(meters, readings, floors)
    return [Period.single(*row) for row in zip(table.labels, readings, sigma, fault_scale, strict=True)], warnings


def period_arrays(meters: Mapping[str, Meter], table: Table) -> tuple[Floats, Floats, Floats]:
    """What `make_periods` puts in its periods: readings, sigmas and fault scales, a row for each."""
    readings = _gather(meters, table, repeat_values=True)[0]
    return readings, *_sigmas(meters, readings, _FLOOR * typical_magnitudes(meters, readings))


def _sigmas(meters: Mapping[str, Meter], readings: Floats, floors: Floats) -> tuple[Floats, Floats]:
    parts = np.zeros((2, 3, len(meters)))
    for index, (name, meter) in enumerate(meters.items()):
        stated = [meter._scatter, meter._offset]
        if not (any(stated) or meter.exact):
            raise InputError(f"meter {name} needs a sigma or an interval95. Only replicates can do without.")
        parts[:, :, index] = [(part.absolute, part.relative, part.floor) if part else (0, 0, 0) for part in stated]
    magnitude = np.fmax(np.abs(readings), floors * (parts[0, 2] == 0))  # a stated floor replaces ours
    sigma = np.hypot(*(Uncertainty(*part).at(magnitude) for part in parts))
    # A dead meter's fault is as large as its usual reading, however small its sigma may be.
    return sigma, np.maximum(sigma, (magnitude <= floors) * floors / _FLOOR / 10)


def typical_magnitudes(meters: Mapping[str, Meter], readings: Floats) -> Floats:
    """Each meter's median nonzero magnitude. One that has none borrows from the meters in its unit, or from all."""
    sizes = np.sort(np.where(readings != 0, np.abs(readings), np.nan), axis=0)
    counts, columns = np.isfinite(sizes).sum(axis=0), np.arange(len(meters))
    own = (sizes[(counts - 1) // 2, columns] + sizes[counts // 2, columns]) / 2
    units = np.array([meter.unit for meter in meters.values()], dtype=object)
    typical, known = own.copy(), ~np.isnan(own)
    for unit in set(units[~known]):
        alike = known & (units == unit)
        typical[~known & (units == unit)] = np.median(own[alike if alike.any() else known]) if known.any() else 1.0
    return np.asarray(typical)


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
    for _ in range(4 if len(readings) >= _FEW_REPLICATES / 2 else 0):
        try:
            good = _replicates(meters, readings[spoiled <= 0.5], floors, [])
        except InputError:
            break
        if _restless(meters, good, floors):  # then it is the plant that moves
            return np.zeros(len(readings))
        before, spoiled = (
            spoiled,
            spoiled_probabilities((readings - good.centre) / np.where(good.sigma > 0, good.sigma, np.nan)),
        )
        if np.mean(spoiled > 0.5) >= 0.5:  # then it is the stated sigmas that are wrong
            return np.zeros(len(readings))
        if np.array_equal(before > 0.5, spoiled > 0.5):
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
    period = Period("1", readings, sigma, systematic, centres, centre_sigma, centre_sigma)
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
    return [name for (name, meter), sigma, size in parts if meter._scatter and sigma > 2 * meter._scatter.at(size)]


def _summarise(meter: Meter, column: Floats, floor: float) -> tuple[tuple[float, float, float, float], bool]:
    """(sigma, systematic, centre, its standard error), and whether sigma had to be assumed for a constant column."""
    if not len(column):
        return (0.0, 0.0, np.nan, 0.0), False
    if meter.exact:
        if np.ptp(column) > 1e-12 * np.abs(column).max():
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
        sigma = systematic / 10
    elif not meter._scatter and np.mean(column == np.median(column)) > 0.5:  # nor does a coarse one's rounding
        systematic = float(np.hypot(systematic, 2 * sigma / np.sqrt(12)))
    location, standard_error = centre(column, sigma)
    return (sigma, systematic, location, float(np.hypot(standard_error, systematic))), assumed
