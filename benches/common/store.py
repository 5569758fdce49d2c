"""Results on disk, which make every script resumable."""

import json
import sys
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Record = TypeVar("Record", bound="DataclassInstance")


def read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8-sig"))


def write_json(path: Path, value: object) -> None:
    """Write through a rename, so that a kill leaves the whole file or none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(value, indent=2) + "\n", encoding="utf-8")
    partial.replace(path)


def stored(path: Path, kind: type[Record], compute: Callable[[], Record]) -> Record:
    """The record at `path`, which is computed only if no earlier run left it there."""
    if not path.exists():
        write_json(path, asdict(compute()))
    return kind(**read_json(path))


def claim_folder(folder: Path, settings: object) -> None:
    """Record `settings` in `folder`, or stop if it holds results from other settings."""
    path = folder / "settings.json"
    if not path.exists():
        write_json(path, settings)
    elif read_json(path) != settings:
        sys.exit(f"error: {path} holds other settings; repeat them, or choose another folder")
