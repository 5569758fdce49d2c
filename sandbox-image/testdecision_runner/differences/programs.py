"""A program is a plain script. Each value that it computes and drops is there to be compared."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
DEFINITIONS = (*FUNCTIONS, ast.ClassDef)
IMPORTS = (ast.Import, ast.ImportFrom)
# A longer test usually checks several things in a row, and is taken apart.
MAX_WHOLE = 10

Edit = Literal["value", "argument", "use", "text", "missing", "extreme"]
"""`text` is a change within a string, and `missing` is `None` or an empty string. `extreme` is a
value that nothing in the project suggests."""


@dataclass(frozen=True)
class Program:
    source: str
    origin: str = ""
    """The test or the file that it was taken from."""
    fixtures: tuple[str, ...] = ()
    """Those that only pytest can supply."""
    marks: tuple[str, ...] = ()
    edits: tuple[Edit, ...] = ()
    about: str = ""
    """The names of the arguments and variables that were edited."""

    def with_body(self, body: list[ast.stmt], *edits: Edit) -> Program:
        read = reads(*body)
        return replace(
            self,
            source=unparse(body),
            fixtures=tuple(name for name in self.fixtures if name in read or name.endswith("db")),
            edits=self.edits + edits,
        )


def definition_of(test: str) -> str:
    """Its file and name. The class is left out, since a test also runs in each subclass."""
    parts = test.partition("[")[0].split("::")
    return f"{parts[0]}::{parts[-1]}"


def parse(source: str) -> list[ast.stmt]:
    return ast.parse(source).body


def expression(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body


def unparse(body: list[ast.stmt]) -> str:
    return ast.unparse(ast.fix_missing_locations(ast.Module(body, [])))


def walk(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    return (inner for node in nodes for inner in ast.walk(node))


def words(text: str) -> set[str]:
    return set(re.findall(r"[A-Za-z_]\w*", text))


def reads(*nodes: ast.AST) -> set[str]:
    """Without a function's own variables."""
    names: set[str] = set()
    for node in nodes:
        if isinstance(node, ast.Name):
            names.update([node.id] if isinstance(node.ctx, ast.Load) else [])
        elif isinstance(node, FUNCTIONS):
            own = {each.arg for each in ast.walk(node.args) if isinstance(each, ast.arg)}
            shared = {n for each in node.body if isinstance(each, ast.Global) for n in each.names}
            names |= reads(*node.body) - (own | binds(*node.body)) | shared
            names |= reads(node.args, *node.decorator_list, *filter(None, [node.returns]))
        else:
            names |= reads(*ast.iter_child_nodes(node))
            if isinstance(node, ast.AugAssign):
                names |= binds(node.target)
    return names


def binds(*nodes: ast.AST) -> set[str]:
    names: set[str] = set()
    for node in nodes:
        if isinstance(node, DEFINITIONS):
            names.add(node.name)
        elif isinstance(node, IMPORTS):
            names.update((alias.asname or alias.name).split(".")[0] for alias in node.names)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif not isinstance(node, ast.comprehension):
            names |= binds(*ast.iter_child_nodes(node))
    return names


def blocks(body: list[ast.stmt]) -> Iterator[list[ast.stmt]]:
    """`body` and each list of statements within it."""
    yield body
    for node in walk(body):
        for name in ("body", "orelse", "finalbody"):
            inner = getattr(node, name, None)
            if inner and isinstance(inner, list):
                yield inner


def without_unused(body: list[ast.stmt]) -> list[ast.stmt]:
    """Drops the imports, plain definitions and constants that nothing reads."""
    while True:
        read = reads(*body)
        kept = [each for each in body if not _is_inert(each) or binds(each) & read]
        if len(kept) == len(body):
            return body
        body = kept


def _is_inert(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.Assign):
        is_named = all(isinstance(target, ast.Name) for target in statement.targets)
        return is_named and not any(isinstance(each, ast.Call) for each in ast.walk(statement))
    if isinstance(statement, IMPORTS):
        return not is_future(statement) and statement.names[0].name != "*"
    return isinstance(statement, DEFINITIONS) and not statement.decorator_list


def is_future(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.ImportFrom) and statement.module == "__future__"


def needed_by(wanted: set[str], earlier: list[ast.stmt]) -> list[ast.stmt]:
    """Those of the `earlier` statements that bind the names, or call a method on one of them."""
    wanted, kept = set(wanted), []
    modules = binds(*(each for each in earlier if isinstance(each, IMPORTS)))
    for statement in reversed(earlier):
        bound = binds(statement)
        if bound & wanted or _changed_by(statement) & wanted - modules or is_future(statement):
            if isinstance(statement, ast.Assign):
                wanted -= bound
            wanted |= reads(statement)
            kept.append(statement)
    defined = [each for each in earlier if isinstance(each, IMPORTS + DEFINITIONS)]
    # A function may read a name that is defined after it.
    late = [each for each in defined if each not in kept and binds(each) & wanted - binds(*kept)]
    return [each for each in earlier if each in kept or each in late]


def _changed_by(statement: ast.stmt) -> set[str]:
    if isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Call):
        callee = statement.value.func
        return reads(callee) if isinstance(callee, ast.Attribute) else set()
    if isinstance(statement, ast.Assign):
        return reads(*statement.targets)
    return reads(*getattr(statement, "decorator_list", []))


def parts(program: Program) -> list[Program]:
    """The program, or one for each thing that a long one checks."""
    body = parse(program.source)
    checks = [at for at, each in enumerate(body) if isinstance(each, (ast.Expr, ast.For, ast.With))]
    if len(checks) <= MAX_WHOLE:
        return [program]
    return [program.with_body([*needed_by(reads(body[at]), body[:at]), body[at]]) for at in checks]
