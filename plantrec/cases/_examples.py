"""The bundled cases."""

import shutil
import tomllib
from pathlib import Path

from plantrec._errors import InputError, listing, suggest

_FOLDER = Path(__file__).parent / "examples"


def example_titles() -> dict[str, str]:
    cases = sorted(_FOLDER.glob("*/case.toml"))
    return {case.parent.name: tomllib.loads(case.read_text(encoding="utf-8"))["title"] for case in cases}


def example_path(name: str) -> Path:
    if name not in (known := example_titles()):
        raise InputError(f'there is no example "{name}".{suggest(name, known)}')
    return _FOLDER / name / "case.toml"


def copy_example(name: str, folder: Path) -> Path:
    """Copy a case and its data. Nothing is overwritten."""
    files = [file for file in example_path(name).parent.iterdir() if file.is_file()]
    taken = [file.name for file in files if (folder / file.name).exists()]
    try:
        if changed := [name for name in taken if (folder / name).read_bytes() != (files[0].parent / name).read_bytes()]:
            raise InputError(f"{folder} already holds another {listing(changed)}. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copyfile(file, folder / file.name)
    except OSError as error:
        raise InputError(f"cannot copy to {folder}: {error.strerror}.") from None
    return folder / "case.toml"
