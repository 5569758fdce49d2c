"""The sandbox's copies of the project."""

from __future__ import annotations

import base64
import codecs
import io
import os
import shutil
import subprocess
import tarfile
from collections.abc import Iterable
from pathlib import Path

from . import places
from .protocol import TestFile

CACHE_FOLDERS = {"__pycache__", ".hypothesis", ".pytest_cache", ".benchmarks"}
SETTINGS = {".coveragerc", "pyproject.toml", "pytest.ini", "setup.cfg", "tox.ini"}


def unpack(tree: Path, archive: str) -> None:
    tree.mkdir(exist_ok=True)
    with tarfile.open(fileobj=io.BytesIO(base64.b64decode(archive))) as tar:
        # The host made this archive, from paths that it checked.
        tar.extraction_filter = lambda member, _: member
        tar.extractall(tree)
        for member in tar:
            if member.isfile() and (path := tree / member.name).name in SETTINGS:
                # The base commit runs in the head's environment, so it takes the head's settings.
                current = places.HEAD / member.name
                content = (current if current.is_file() else path).read_bytes()
                # Python's own TOML and INI readers refuse a byte order mark.
                path.write_bytes(content.removeprefix(codecs.BOM_UTF8))
    copy(places.BUILT, tree, snapshot(places.BUILT).keys() - snapshot(tree).keys())


def copy(source: Path, destination: Path, paths: Iterable[str]) -> None:
    for path in paths:
        (destination / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(source / path, destination / path, follow_symlinks=False)


def snapshot(tree: Path) -> dict[str, tuple[int, int]]:
    """Each file's size and time of change."""
    files = {}
    for folder, subfolders, names in os.walk(tree):
        subfolders[:] = [name for name in subfolders if name not in CACHE_FOLDERS]
        for name in names:
            status = os.lstat(os.path.join(folder, name))
            path = os.path.relpath(os.path.join(folder, name), tree)
            files[path] = (status.st_size, status.st_mtime_ns)
    return files


def write(path: Path, content: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode())
    # Bytecode is keyed by size and whole seconds, which two versions of a file can share.
    shutil.rmtree(path.parent / "__pycache__", ignore_errors=True)


def tidy(file: TestFile, style: list[str], only_imports: bool, project: Path) -> TestFile:
    """Sorts imports and formats, under the project's ruff settings if ruff can read them.

    `style` holds further settings, for a project that is formatted with another tool.
    """
    content = file["content"]
    options = [f"--stdin-filename={file['path']}", *(f"--config={setting}" for setting in style)]
    # To ruff, an imported fixture looks unused.
    check = ["check", "--select", "I" if only_imports else "I,F401", "--fix-only"]
    for action in [check] if only_imports else [check, ["format"]]:
        for settings in ([], ["--isolated"]):
            if (tidied := _ruff([*action, *settings, *options], content, project)) is not None:
                content = tidied
                break
    return {"path": file["path"], "content": content}


def _ruff(arguments: list[str], content: str, project: Path) -> str | None:
    done = subprocess.run(
        [str(places.TOOLS / "bin" / "ruff"), *arguments, "--no-cache", "--quiet", "-"],
        cwd=project,
        input=content.encode(),
        capture_output=True,
        check=False,
        timeout=30,
    )
    return done.stdout.decode() if done.returncode == 0 and done.stdout else None
