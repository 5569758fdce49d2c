"""Finds a function in Python source."""

import ast
from collections.abc import Iterator

Function = ast.FunctionDef | ast.AsyncFunctionDef


def find_function(source: str, name: str, near_line: int | None = None) -> Function:
    """The function with this qualified name: the last one, unless a line tells namesakes apart."""
    found = [node for qualified, node in _functions(ast.parse(source), "") if qualified == name]
    if not found:
        raise LookupError(f"no function is called {name}")
    if near_line is None:
        return found[-1]
    return min(found, key=lambda function: abs(function.lineno - near_line))


def all_lines(statement: ast.stmt) -> range:
    """From the first decorator, if there is one, to the end."""
    decorators: list[ast.expr] = getattr(statement, "decorator_list", [])
    first = decorators[0] if decorators else statement
    return range(first.lineno, (statement.end_lineno or statement.lineno) + 1)


def body_lines(function: Function) -> range:
    return range(all_lines(function.body[0]).start, all_lines(function).stop)


def _functions(parent: ast.AST, prefix: str) -> Iterator[tuple[str, Function]]:
    for node in ast.iter_child_nodes(parent):
        if isinstance(node, Function):
            yield prefix + node.name, node
        elif isinstance(node, ast.ClassDef):
            yield from _functions(node, f"{prefix}{node.name}.")
        else:
            yield from _functions(node, prefix)
