"""Task files, read as `testdecision eval` reads them, for tools that run without it."""

import ast
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_MODULES = "datetime math numpy os pandas pytest random re string traceback warnings"
_TYPING_NAMES = (
    "Any Callable Dict Generator Iterable Iterator List Mapping Optional Sequence Set Tuple "
    "Type Union"
)
_ULT_PRELUDE = {
    **{name: f"import {name}" for name in _MODULES.split()},
    "np": "import numpy as np",
    "pd": "import pandas as pd",
    **{name: f"from typing import {name}" for name in _TYPING_NAMES.split()},
}


@dataclass(frozen=True)
class Task:
    task_id: str
    target: str
    """The function's qualified name."""
    module: str
    """The text of `mod.py`."""


def read_tasks(path: Path) -> list[Task]:
    text = path.read_text(encoding="utf-8-sig").strip()
    if text.startswith("["):
        return [_task(row) for row in json.loads(text)]
    return [_task(json.loads(line)) for line in text.split("\n") if line.strip()]


def _task(row: dict[str, Any]) -> Task:
    if "python_solution" in row:
        return Task(str(row["task_num"]), f"Solution.{row['func_name']}", row["python_solution"])
    return Task(str(row["task_id"]), row["func_name"], _with_prelude(row["code"]))


def _with_prelude(code: str) -> str:
    code = code.replace("\r\n", "\n").rstrip("\n") + "\n"
    names = {node.id for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)}
    prelude = "".join(f"{line}\n" for name, line in _ULT_PRELUDE.items() if name in names)
    return f"{prelude}\n\n{code}" if prelude else code
