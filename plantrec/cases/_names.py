"""The one set of names that a case's streams, variables, constants, parameters and results share."""

from typing import Any

from plantrec._errors import InputError, suggest
from plantrec.cases._parser import parse_expression


class Names:
    def __init__(self) -> None:
        self._sections: dict[str, str] = {}
        self._values: dict[str, Any] = {}
        self.used: set[str] = set()  # those that formulas have asked for

    def add(self, section: str, name: str, value: Any) -> None:
        if name in self._sections:
            raise InputError(f'the name "{name}" is already used in [{self._sections[name]}].')
        self._sections[name], self._values[name] = section, value

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def find(self, name: str, verb: str = "uses") -> Any:
        if name not in self._values:
            raise InputError(f'{verb} "{name[:60]}", which is not a stream or variable.{suggest(name, self._values)}')
        self.used.add(name)
        return self._values[name]

    def formula(self, text: str | float, verb: str = "uses") -> Any:
        """A number, a name (whatever its characters), or an expression."""
        if not isinstance(text, str):
            return text
        return self.find(text) if text in self._values else parse_expression(text, lambda name: self.find(name, verb))
