"""Units are labels and are never converted, so a meter must be in the unit of what it measures."""

from collections.abc import Callable
from typing import Any

from pyomo.core.expr.numeric_expr import MonomialTermExpression, NegationExpression, SumExpression

from plantrec._errors import InputError
from plantrec._tags import Tag
from plantrec.measurements._meter import Meter
from plantrec.solvers._inventory import Inventory, is_leaf


def check_meter_unit(meter: Meter, tag_of: Callable[[Any], Tag]) -> None:
    unit = meter.unit
    if unit is None and is_leaf(meter.measures):
        return
    for tag in _summands(meter.measures, tag_of):
        unit = unit or tag.unit
        if tag.unit is not None and tag.unit.replace(" ", "") != str(unit).replace(" ", ""):
            raise InputError(
                f"reads in {unit}, but {tag.name} is in {tag.unit}, and units are not converted. "
                "Give both one unit, or let the meter measure a formula that converts."
            )


def check_equation_units(inventory: Inventory) -> None:
    """Pyomo's own units, in the equations that are plain sums. A flowsheet has checked its labels itself."""
    components = {id(part.parent_component()): part.parent_component() for part in inventory.variables}
    with_units = any(getattr(component, "_units", None) is not None for component in components.values())
    for condition in inventory.conditions if with_units else []:
        tags = [tag for tag in _summands(condition.expression, _with_pyomo_unit) if tag.unit]
        if other := next((tag for tag in tags if tag.unit != tags[0].unit), None):
            raise InputError(
                f"equation {condition.name} adds {tags[0].name} in {tags[0].unit} to {other.name} in {other.unit}. "
                "Convert one of them with pyomo.environ.units.convert."
            )


def _with_pyomo_unit(part: Any) -> Tag:
    unit = getattr(part.parent_component(), "_units", None)
    return Tag("") if unit is None else Tag(part.name, str(unit))


def _summands(expression: Any, tag_of: Callable[[Any], Tag]) -> list[Tag]:
    """The quantities of a plain sum or difference. Any other formula may be a conversion, and gives none."""
    waiting, tags = [expression], []
    while waiting:
        part = waiting.pop()
        named = getattr(part, "is_named_expression_type", bool)()
        if isinstance(part, float | int) and part == 0:
            continue
        if is_leaf(part) or (named and tag_of(part).unit):
            tags.append(tag_of(part))
        elif named or isinstance(part, SumExpression | NegationExpression):
            waiting += reversed(part.args)
        elif (
            isinstance(part, MonomialTermExpression) and not is_leaf(part.args[0]) and str(part.args[0]) in ("1", "-1")
        ):
            waiting.append(part.args[1])
        else:
            return []
    return tags
