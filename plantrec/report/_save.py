"""Writing a result to a file, whole or not at all."""

import json
import os
from pathlib import Path
from typing import Any

from plantrec._errors import InputError


def as_json(record: dict[str, Any]) -> str:
    # Indenting makes json use its slow encoder, and nobody reads a long result by eye.
    periods = record.get("periods", [])
    entries = len(periods) * len(periods[0]["variables"]) if isinstance(periods, list) and periods else 0
    return json.dumps(record, indent=1 if entries < 2000 else None, allow_nan=False)


def check_destination(path: Path) -> None:
    """Before the solve, so that a long run is not lost to a mistyped name."""
    if path.suffix.lower() != ".json":
        raise InputError(f"cannot write {path}: the name must end in .json.")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}.")


def save(record: dict[str, Any], path: Path) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_text(as_json(record) + "\n", encoding="utf-8")
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise InputError(f"cannot write {path}: {error.strerror}.") from None
