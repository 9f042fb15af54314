"""The one set of names that a case's streams, variables, constants, parameters and results share."""

from collections.abc import Callable, Mapping
from typing import Any

from plantrec._errors import InputError, suggest
from plantrec.cases._parser import parse_expression


class Names:
    def __init__(self) -> None:
        self._sections: dict[str, str] = {}
        self._values: dict[str, Any] = {}
        self._makers: dict[str, Callable[[], Any]] = {}
        self.used: set[str] = set()  # those that formulas have asked for

    def add(self, section: str, name: str, value: Any) -> None:
        if name in self._sections:
            raise InputError(f'the name "{name}" is already used in [{self._sections[name]}].')
        self._sections[name], self._values[name] = section, value

    def offer(self, section: str, name: str, make: Callable[[], Any]) -> None:
        """A name whose value is made only if it is used."""
        self.add(section, name, None)
        self._makers[name] = make

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def find(self, name: str, verb: str = "uses") -> Any:
        if name not in self._values:
            raise InputError(f'{verb} "{name[:60]}", which is not a stream or variable.{suggest(name, self._values)}')
        self.used.add(name)
        if name in self._makers:
            self._values[name] = self._makers.pop(name)()
        return self._values[name]

    def formula(self, text: str | float, verb: str = "uses", local: Mapping[str, Any] | None = None) -> Any:
        """A number, a name (whatever its characters), or an expression. `local` names come before the case's."""
        if not isinstance(text, str):
            return text

        def find(name: str) -> Any:
            return local[name] if local and name in local else self.find(name, verb)

        return find(text) if text in self._values else parse_expression(text, find)
