"""Checks an extended test file against its original, without TestDecision's own proof."""

import difflib
import subprocess
import sys
from pathlib import Path

SETTINGS_FILES = ("pyproject.toml", ".pre-commit-config.yaml", "tox.ini", "setup.cfg", "Makefile")


def lost_lines(old: str, new: str) -> list[str]:
    """The lines of `old` that `new` does not hold in their order, with their line ends."""
    rest = iter(new.splitlines(keepends=True))
    return [line for line in old.splitlines(keepends=True) if line not in rest][:1]


def formatter_of(root: Path) -> list[str] | None:
    """The command of the formatter that the project's settings name."""
    settings = "".join(
        (root / name).read_text(encoding="utf-8")
        for name in SETTINGS_FILES
        if (root / name).exists()
    )
    if any(mark in settings for mark in ("ruff-format", "ruff format", "[tool.ruff.format]")):
        return [sys.executable, "-m", "ruff", "format"]
    if "black" in settings:
        return [sys.executable, "-m", "black", "--quiet"]
    return None


def complaints(formatter: list[str], root: Path, path: str, content: str) -> set[str]:
    """The lines that the formatter would add to or take from a file with this content."""
    command = [*formatter, "--stdin-filename", path, "-"]
    formatted = subprocess.run(
        command, cwd=root, input=content, capture_output=True, text=True, check=True
    ).stdout
    changes = difflib.unified_diff(content.splitlines(), formatted.splitlines(), n=0)
    return {line for line in changes if not line.startswith(("@@", "+++", "---"))}


def faults(root: Path, path: str, content: str) -> list[str]:
    """What is wrong with writing `content` to `path`, which may be a new file."""
    old = (root / path).read_bytes().decode() if (root / path).exists() else ""
    found = [f"{path} loses the line {line!r}" for line in lost_lines(old, content)]
    if formatter := formatter_of(root):
        new = complaints(formatter, root, path, content) - complaints(formatter, root, path, old)
        found += [f"{formatter[2]} would change {path}: {line!r}" for line in sorted(new)[:1]]
    return found
