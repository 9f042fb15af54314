"""The user's own units, kinetics and estimators, from the Python files that a case names."""

import inspect
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, fields, is_dataclass
from types import ModuleType
from typing import Any, TypeVar

from plantrec._errors import InputError, located, suggest

Base = TypeVar("Base")
_PREFIX = "plantrec_user_"


class Extensions:
    """Runs the files, which must have been allowed. `sources` maps each one's path to its text."""

    def __init__(self, sources: Mapping[str, str]) -> None:
        self._paths, self._classes = list(sources), list[type]()
        for index, (path, text) in enumerate(sources.items()):
            module = ModuleType(f"{_PREFIX}{index}")
            module.__file__ = path
            # Dataclasses look their module up. Once it is gone again, a study's workers are sent the classes whole.
            sys.modules[module.__name__] = module
            try:
                with self.blaming():
                    exec(compile(text, path, "exec", dont_inherit=True), vars(module))
            finally:
                del sys.modules[module.__name__]
            classes = (each for each in vars(module).values() if inspect.isclass(each) and not inspect.isabstract(each))
            self._classes += [each for each in classes if not each.__module__.startswith("plantrec.")]

    def of(self, base: type[Base]) -> dict[str, type[Base]]:
        """Its subclasses, by their own names and by those in lower case with hyphens."""
        found = {each.__name__: each for each in self._classes if issubclass(each, base)}
        return found | {re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "-", name).lower(): each for name, each in found.items()}

    @contextmanager
    def blaming(self) -> Iterator[None]:
        """An error in the user's code is bad input, and is named by its line."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            lines = [(each.filename, each.lineno) for each in traceback.extract_tb(error.__traceback__)]
            lines += [(error.filename or "", error.lineno)] if isinstance(error, SyntaxError) else []
            if not (own := [line for line in lines if line[0] in self._paths]):
                raise
            raise InputError(f"{own[-1][0]}, line {own[-1][1]}: {type(error).__name__}: {error}") from error


def construct(kind: type[Base], keys: Mapping[str, Any], formula: Any) -> Base:
    """A dataclass from a case file's keys. Text is a formula, unless the field's annotation mentions str."""
    known = {field.name: field for field in fields(kind) if field.init} if is_dataclass(kind) else {}
    for key in keys:
        if key not in known:
            raise InputError(f'{kind.__name__} has no key "{key}".{suggest(key, known)}')
    for name, field in known.items():
        if name not in keys and field.default is MISSING and field.default_factory is MISSING:
            raise InputError(f'{kind.__name__} needs the key "{name}".')
    values = {}
    for key, value in keys.items():
        with located(key, joint=" "):
            values[key] = _read(value, re.sub(r"\[str, ", "[", str(known[key].type)), formula)
    return kind(**values)


def _read(value: Any, annotation: str, formula: Any) -> Any:
    if isinstance(value, dict):
        return {key: _read(each, annotation, formula) for key, each in value.items()}
    if isinstance(value, list):
        return [_read(each, annotation, formula) for each in value]
    return formula(value) if isinstance(value, str) and not re.search(r"\bstr\b", annotation) else value
