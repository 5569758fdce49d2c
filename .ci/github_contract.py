"""Prints GitHub's REST operations in OpenAPI's layout, for the fake GitHub to check requests by.

GitHub's own description is in no package that pip installs. githubkit is generated from it.
"""

from __future__ import annotations

import ast
import importlib
import inspect
import json
import re
from collections.abc import Iterator
from typing import Any

from pydantic import TypeAdapter

PACKAGE = "githubkit_schemas.v2022_11_28"
GROUPS = ("apps", "checks", "git", "issues", "pulls", "reactions", "repos", "users")
ROUTE = re.compile(r"^(GET|POST|PUT|PATCH|DELETE) (/\S*)$", re.MULTILINE)
# Only these are described, since building every model takes minutes.
PATHS = re.compile(
    r"/app|/user$|/repos/\{owner\}/\{repo\}/"
    r"(pulls|issues|check-runs|collaborators|commits/.*/check|contents|git/(trees|commits)$)"
)
NOT_IN_QUERY = {"data", "headers", "stream"}

Json = dict[str, Any]


class Models(dict[str, Any]):
    """A module's names, and the models that its functions import for themselves."""

    def __missing__(self, name: str) -> Any:
        try:
            return getattr(importlib.import_module(f"{PACKAGE}.models"), name)
        except AttributeError:
            raise KeyError(name) from None


def operations(group: str, schemas: Json) -> Iterator[tuple[str, str, Json]]:
    module = importlib.import_module(f"{PACKAGE}.rest.{group}")
    names = Models(vars(module))
    exec("from datetime import *\nimport datetime as _dt\nfrom typing import *", names)
    exec("from githubkit.typing import *", names)

    def schema(annotation: ast.expr) -> Json:
        kind = eval(ast.unparse(annotation), {}, names)
        found = TypeAdapter(kind).json_schema(ref_template="#/schemas/{model}")
        schemas.update(found.pop("$defs", {}))
        return found

    def content(annotation: ast.expr) -> Json:
        return {"content": {"application/json": {"schema": schema(annotation)}}}

    for method in ast.walk(ast.parse(inspect.getsource(module))):
        if not isinstance(method, ast.FunctionDef):
            continue
        route = ROUTE.search(ast.get_docstring(method) or "")
        if not route or not PATHS.match(route[2]):
            continue
        operation: Json = {
            "parameters": [
                {"name": name.arg.rstrip("_"), "in": "query", "schema": schema(name.annotation)}
                for name in method.args.kwonlyargs
                if name.arg not in NOT_IN_QUERY and name.annotation
            ]
        }
        for node in ast.walk(method):
            if isinstance(node, ast.keyword) and node.arg == "response_model":
                operation["response"] = content(node.value)
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "type_validate_python":
                operation["requestBody"] = content(node.args[0])
        yield route[2], route[1].lower(), operation


def main() -> None:
    document: Json = {"paths": {}, "schemas": {}}
    for group in GROUPS:
        for path, verb, operation in operations(group, document["schemas"]):
            document["paths"].setdefault(path, {})[verb] = operation
    print(json.dumps(document))


if __name__ == "__main__":
    main()
