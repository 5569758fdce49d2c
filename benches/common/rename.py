"""Renames a function's local variables and changes nothing else."""

import ast
import symtable
from collections.abc import Iterator

from common.functions import find_function

SUFFIX = "_renamed"


def rename_locals(source: str, target: str) -> str:
    nodes = list(ast.walk(find_function(source, target)))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    assigned = {name.id for name in names if isinstance(name.ctx, ast.Store)}
    # Names that something other than an assignment binds have uses that are not `Name` nodes.
    bound_otherwise = {getattr(node, key, None) for node in nodes for key in ("name", "rest")}
    renamed = assigned - bound_otherwise - set(_fixed_names(symtable.symtable(source, "", "exec")))

    lines = source.encode().split(b"\n")
    for name in sorted(names, key=lambda name: -name.col_offset):
        if name.id in renamed:
            line, end = lines[name.lineno - 1], name.end_col_offset
            lines[name.lineno - 1] = line[:end] + SUFFIX.encode() + line[end:]
    return b"\n".join(lines).decode()


def _fixed_names(scope: symtable.SymbolTable) -> Iterator[str]:
    """Names that mean more than a local variable anywhere in the module."""
    for symbol in scope.get_symbols():
        is_shared = symbol.is_global() or symbol.is_nonlocal() or scope.get_type() == "class"
        if is_shared or symbol.is_parameter() or symbol.is_imported():
            yield symbol.get_name()
    for child in scope.get_children():
        yield from _fixed_names(child)
