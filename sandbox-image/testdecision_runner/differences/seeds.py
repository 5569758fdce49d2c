"""The programs that the search starts from: the project's tests, and its documented examples."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ..protocol import ChangedSource, ComparisonJob, Suspect
from .changes import Changes, Source
from .documents import examples, without_printing
from .programs import DEFINITIONS, Edit, Program, parse, unparse, walk, words

MAX_EXAMPLES = 60


def edited_tests(
    files: list[ChangedSource], homes: list[Path], changes: Changes
) -> tuple[list[str], list[str]]:
    """The tests that only the base has in this form, and those that only the head has.

    Those that name a changed function come first.
    """
    names = watched_names(changes)
    found: list[list[tuple[bool, str]]] = [[], []]
    for file in files:
        paths = [file["old"], file["new"]]
        sources = [Source.read(home, path) for home, path in zip(homes, paths)]
        for side, source in enumerate(sources):
            for name, node in source.functions.items():
                is_same = source.is_same(name, sources[1 - side])
                if node.name.startswith("test") and not is_same:
                    test = f"{paths[side]}::{name.replace('.', '::')}"
                    found[side].append((not names & words(ast.unparse(node)), test))
    older, newer = ([test for _, test in sorted(side)] for side in found)
    return older, newer


def suspected(suspects: list[Suspect]) -> Iterator[Program]:
    for suspect in suspects:
        with suppress(SyntaxError, ValueError):
            source = unparse(without_printing(parse(suspect["source"])))
            edits: tuple[Edit, ...] = () if suspect["is_natural"] else ("extreme",)
            yield Program(source, suspect["name"], tuple(suspect["fixtures"]), edits=edits)


def watched_names(changes: Changes) -> set[str]:
    return {part for _, name, _ in changes.watched[1] for part in name.split(".")} - {"__init__"}


def documented(job: ComparisonJob, home: Path, changes: Changes) -> list[Program]:
    """Those that name a changed function come first."""
    names = watched_names(changes)
    found = sorted(_examples(job, home, changes), key=lambda n: not names & words(n.source))
    return found[:MAX_EXAMPLES]


def _examples(job: ComparisonJob, home: Path, changes: Changes) -> Iterator[Program]:
    package = ""
    for index in sorted({index for index, _, _ in changes.watched[1]}):
        file, source = job["sources"][index], changes.new[index]
        package = file["module"].partition(".")[0]
        names = [each.name for each in source.body if isinstance(each, DEFINITIONS)]
        preamble = "\n".join(f"from {file['module']} import {name}" for name in names)
        for node in (ast.Module(source.body, []), *walk(source.body)):
            if isinstance(node, (ast.Module, *DEFINITIONS)) and (text := ast.get_docstring(node)):
                with suppress(SyntaxError):
                    yield from examples(text, file["new"] or "", package, preamble)
    for path in job["documents"]:
        with suppress(OSError, ValueError, SyntaxError):
            yield from examples((home / path).read_text(encoding="utf-8"), path, package)
