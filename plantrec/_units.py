"""Units of measure as plants spell them. Pint knows their sizes, and is loaded only when two spellings differ."""

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import cache
from typing import Any

from plantrec._errors import InputError

STANDARD_ATMOSPHERE = 101325.0  # Pa

# Pint would read several of these as something else: T as tesla, C as coulomb, bbl as 31.5 gallons.
_WORDS = {
    **dict.fromkeys(["t", "te", "mt", "tonne", "tonnes"], "metric_ton"),
    **dict.fromkeys(["h", "hr", "hrs", "std"], "hour"),
    **dict.fromkeys(["degc", "\u00b0c", "celsius"], "degC"),
    **dict.fromkeys(["degf", "\u00b0f", "fahrenheit"], "degF"),
    **dict.fromkeys(["bbl", "bbls", "barrel", "barrels"], "oil_barrel"),
    **dict.fromkeys(["lb", "lbs", "lbm"], "pound"),
    **{word: word for word in ("kg", "klb", "l", "min", "s", "sec", "day", "bar", "psi", "mol", "kmol", "gal")},
    **{"d": "day", "kpa": "kPa", "mpa": "MPa", "kw": "kW", "kwh": "kWh", "kj": "kJ", "m3": "m**3", "ft3": "ft**3"},
    **{"tph": "(metric_ton/hour)", "tpd": "(metric_ton/day)", "gpm": "(gallon/minute)", "bpd": "(oil_barrel/day)"},
    **{
        "btu": "Btu_it",
        "mmbtu": "megaBtu_it",
        "nm3": "normal_cubic_metre",
        "sm3": "standard_cubic_metre",
        "scf": "standard_foot",
    },
    **{"kt": "kilometric_ton", "am3": "m**3", "knm3": "kilonormal_cubic_metre", "pph": "(pound/hour)"},
    **{
        "kpph": "(kilopound/hour)",
        "bph": "(oil_barrel/hour)",
        "gph": "(gallon/hour)",
        "mmscfd": "(megastandard_foot/day)",
    },
    **{"mtph": "(metric_ton/hour)", "mtpd": "(metric_ton/day)", "kgs": "kg", "klbs": "klb", "kl": "kl", "ml": "ml"},
    **{"kbbl": "kilooil_barrel", "kbpd": "(kilooil_barrel/day)", "kgal": "kgal", "mbar": "mbar", "gr": "gram"},
    **{"lpm": "(l/minute)", "lph": "(l/hour)", "cfm": "(ft**3/minute)", "cum": "m**3", "cbm": "m**3", "mw": "MW"},
    **{"scfm": "(standard_foot/minute)", "scfh": "(standard_foot/hour)", "%": "percent"},
}
_CASED = {"Mt": "megametric_ton", "mPa": "mPa", "mW": "mW", "Ml": "Ml", "ML": "Ml"}
_WHOLE = {"c": "degC", "f": "degF", "-": "1", "fraction": "1", "dimensionless": "1", "wt%": "%", "kg/cm2": "kgf/cm2"}
_WHOLE |= {"b/d": "bpd", "kb/d": "kbpd", "oc": "degC", "ml/min": "ml/min"}
# A ton may be short, long or metric, and an M before an American unit a thousand or a million.
# So may the k or M before m3.
_DOUBTFUL = re.compile(r"(?i:(k|kilo|m|mega)?tons?|m{1,2}(lbs?|bbls?|gal)|mscf[dh]?|mbtu|km3)|M{1,2}m3")
_PRESSURE = re.compile(r"(m?bar|psi|[km]?pa|kgf?/cm2)[ _-]?[(\[]?(?:(g|gauge|\u00fc)|a|abs)[)\]]?", re.IGNORECASE)
_FACTOR = r"\(*(?:1|[^\W\d_]+\d?|[\u00b0%][^\W\d_]*|delta_\w+|\w+_ton)\)*(?:(?:\^|\*\*)?-?\d)?"
_GRAMMAR = re.compile(rf"{_FACTOR}(?:[/* ]{_FACTOR}){{0,5}}")
_QUANTITY = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([^\d\s.,].*?)\s*")
_SECONDS = {
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1),
    **dict.fromkeys(["min", "minute", "minutes"], 60),
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600),
    **dict.fromkeys(["d", "day", "days"], 86400),
}


@dataclass(frozen=True)
class Scale:
    """A number x in this unit is `size` x + `zero` in SI units, plus the atmosphere for a gauge pressure."""

    size: float
    zero: float
    dimension: Any
    gauge: bool = False


@dataclass(frozen=True)
class Conversion:
    """From one unit to another. A difference, such as a sigma, takes the factor alone."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, value: Any) -> Any:
        return self.factor * value + self.offset


def spelt_alike(first: str, second: str) -> bool:
    return first.replace(" ", "") == second.replace(" ", "")


@cache
def scale_of(unit: str) -> Scale | None:
    """None for a label that is not known as a unit, or that means different things in different places."""
    text = unicodedata.normalize("NFKC", unit.replace("\u00ba", "\u00b0")).replace("\u2212", "-").replace("\u00b7", "*")
    text = re.sub(r"\s*([/*^])\s*", r"\1", re.sub(r"(?i)(\u00b0|\bdeg)\s+", r"\1", text.strip()))
    gauge = False
    if pressure := _PRESSURE.fullmatch(text):
        text, gauge = pressure[1], bool(pressure[2])
    text = _WHOLE.get(text.casefold().replace(" ", ""), text)
    if len(text) > 60 or not _GRAMMAR.fullmatch(text) or any(map(_DOUBTFUL.fullmatch, re.findall(r"\w+", text))):
        return None
    registry = _registry()
    try:
        parsed = registry.parse_units(re.sub(r"(%|\u00b0?[^\W\d]+)(-?\d)?", _word, text))
        zero, one = (registry.Quantity(number, parsed).to_base_units() for number in (0.0, 1.0))
    except Exception:  # Pint has no one error for text that is not a unit
        return None
    if re.search(r"(?<!oil_)barrel|stone", str(parsed)) or re.fullmatch(r"Mt/(hr?|d(ay)?)", text):
        return None  # a prefix has led to a brewer's barrel; or Mt may be a metric ton
    return Scale(one.magnitude - zero.magnitude, zero.magnitude, one.dimensionality, gauge)


def is_unit_word(text: str) -> bool:
    """Whether it is one of the usual units, or a rate of anything. No description looks like that."""
    word = text.casefold()
    return (word in _WORDS and (len(text) > 1 or text == "t")) or bool(
        re.fullmatch(r"\w{1,8}/(hr?|hour|d(ay)?|s|min)|[a-z]{1,4}p[hd]", word)
    )


def with_metric_tons(unit: str) -> str:
    return re.sub(r"(?i)\b(tons?|to|mt)\b", "t", unit)


def surely_differ(first: str, second: str) -> bool:
    """Of two labels that cannot be converted: whether both are units, and differ whichever ton is meant."""
    both = all(is_unit_word(text) or ("/" in text and scale_of(text)) for text in (first, second))
    first, second = with_metric_tons(first), with_metric_tons(second)
    return both and not (same_unit(first, second) or spelt_alike(first.casefold(), second.casefold()))


def known_scale(unit: str) -> Scale:
    if (scale := scale_of(unit)) is None:
        advice = " Write t, short_ton or long_ton." if re.search(r"\btons?\b", unit, re.IGNORECASE) else ""
        raise InputError(f'"{unit}" is not a unit that can be converted.{advice}')
    return scale


def conversion(source: str, target: str, *, atmosphere: float = STANDARD_ATMOSPHERE) -> Conversion | None:
    """None if they measure different things. An unknown unit is an error."""
    if spelt_alike(source, target):
        return Conversion()
    first, second = known_scale(source), known_scale(target)
    if first.dimension != second.dimension:
        return None
    offset = (first.zero - second.zero + atmosphere * (first.gauge - second.gauge)) / second.size
    factor = float(f"{first.size / second.size:.13g}")  # so that equal units give exactly 1
    return Conversion(factor, 0.0 if "delta_" in source + target else float(f"{offset:.13g}"))


def same_unit(first: str, second: str) -> bool:
    """In any spelling. Labels that are not units are the same only if they are spelt alike."""
    if spelt_alike(first, second):
        return True
    return bool(scale_of(first) and scale_of(second)) and conversion(first, second) == Conversion()


def through(source: str, target: str, ratio: str) -> tuple[float, int] | None:
    """(factor, power) such that target = factor × source × ratio ** power, as for a volume and a density."""
    first, second, link = known_scale(source), known_scale(target), known_scale(ratio)
    for power in (1, -1):
        if first.dimension * link.dimension**power == second.dimension:
            return first.size * link.size**power / second.size, power
    return None


def amount_of(flow: str) -> str:
    """What a rate is a rate of: t for t/h. Any other unit is an amount already."""
    if "/" in flow:
        return flow.rsplit("/", 1)[0].strip()
    return next((unit for unit in ("t", "m3", "kmol", "scf") if through(unit, flow, "h")), flow)


def split_quantity(key: str, text: object, example: str) -> tuple[float, str]:
    """The number, which must be above 0, and the unit of a text such as "850 kg/m3"."""
    found = _QUANTITY.fullmatch(text) if isinstance(text, str) else None
    if not found or not 0 < float(found[1]) < math.inf:
        raise InputError(f'{key} must be a number above 0 with its unit, such as "{example}", not {text!r}.')
    return float(found[1]), found[2]


def seconds(key: str, text: object) -> float:
    """A length of time such as "8 h"."""
    number, unit = split_quantity(key, text, "1 h")
    if unit.casefold() not in _SECONDS:
        raise InputError(f'{key} must be in s, min, h or d, not "{unit}".')
    return number * _SECONDS[unit.casefold()]


def _word(found: re.Match[str]) -> str:
    word, power = found[1], found[2] or ""
    if power and (whole := _WORDS.get((word + power).casefold())):
        return whole
    word = _CASED.get(word) or _WORDS.get(word.casefold(), word)
    return f"{word}**{power}" if power else word


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("normal_cubic_metre = 44.615033 * mol")  # an ideal gas at 0 °C and 101.325 kPa
    # Standard conditions differ from one firm to the next, so these convert only through a density.
    registry.define("standard_cubic_metre = [standard_metric_gas]")
    registry.define("standard_foot = [standard_imperial_gas]")
    return registry
