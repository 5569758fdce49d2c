"""The sandbox's copies of the project."""

from __future__ import annotations

import base64
import io
import os
import shutil
import subprocess
import tarfile
from collections.abc import Iterable
from pathlib import Path

from . import Message, places

CACHE_FOLDERS = {"__pycache__", ".hypothesis", ".pytest_cache", ".benchmarks"}


def unpack(tree: Path, archive: str) -> None:
    tree.mkdir(exist_ok=True)
    with tarfile.open(fileobj=io.BytesIO(base64.b64decode(archive))) as tar:
        # The host made this archive, from paths that it checked.
        tar.extraction_filter = lambda member, _: member
        tar.extractall(tree)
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
    path.write_text(content, encoding="utf-8")
    # Bytecode is keyed by size and whole seconds, which two versions of a file can share.
    shutil.rmtree(path.parent / "__pycache__", ignore_errors=True)


def tidy(file: Message) -> Message:
    """Sorts imports and formats, under the project's ruff settings if ruff can read them."""
    content = file["content"]
    for action in (["check", "--select", "I,F401", "--fix-only"], ["format"]):
        for settings in ([], ["--isolated"]):
            if (tidied := _ruff([*action, *settings], file["path"], content)) is not None:
                content = tidied
                break
    return {"path": file["path"], "content": content}


def _ruff(arguments: list[str], path: str, content: str) -> str | None:
    ruff = str(places.TOOLS / "bin" / "ruff")
    done = subprocess.run(
        [ruff, *arguments, "--no-cache", "--quiet", f"--stdin-filename={path}", "-"],
        cwd=places.PROJECT,
        input=content.encode(),
        capture_output=True,
        check=False,
        timeout=30,
    )
    return done.stdout.decode() if done.returncode == 0 and done.stdout else None
