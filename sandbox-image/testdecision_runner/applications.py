"""The parts that matter of what applications return: responses, command results and rows."""

from __future__ import annotations

import inspect
import json
from typing import Any

MAX_TEXT = 120


def telling_parts(subject: str, value: Any) -> list[str] | None:
    """Expressions on `subject`, or None if `value` is of no kind that is known here."""
    kind = type(value)
    if isinstance(getattr(value, "status_code", None), int) and hasattr(value, "headers"):
        return [f"{subject}.status_code", *_body(subject, value)]
    if hasattr(value, "exit_code") and isinstance(getattr(value, "output", None), str):
        has_usage = value.output.startswith("Usage:") or len(value.output) > MAX_TEXT
        return [f"{subject}.exit_code", f"{subject}.output{'.splitlines()[-1]' * has_usage}"]
    if kind.__name__ == "CompletedProcess":
        return [f"{subject}.returncode", f"{subject}.stdout"]
    if columns := columns_of(value):
        return [f"{subject}.{column}" for column in columns]
    return None


def columns_of(value: Any) -> list[str]:
    """Of a row of SQLAlchemy or Django."""
    if mapper := getattr(type(value), "__mapper__", None):
        return [column.key for column in mapper.column_attrs]
    fields = getattr(getattr(type(value), "_meta", None), "concrete_fields", ())
    return [field.attname for field in fields]


def _body(subject: str, response: Any) -> list[str]:
    if "Location" in response.headers:
        return [f'{subject}.headers["Location"]']
    if "json" in response.headers.get("Content-Type", "") and hasattr(response, "json"):
        try:
            body = response.json() if callable(response.json) else response.json
        except json.JSONDecodeError:
            return []
        return [f"{subject}.json{'()' * callable(response.json)}"] if body is not None else []
    for name in ("content", "data", "body"):
        if isinstance(body := getattr(response, name, None), bytes):
            # A page's markup changes with every edit of its template.
            return [f"{subject}.{name}"] if 0 < len(body) <= MAX_TEXT and b"<" not in body else []
    return []


def is_mock(value: Any) -> bool:
    is_autospecced = inspect.isfunction(value) and hasattr(value, "call_args_list")
    return is_autospecced or any(kind.__name__ == "NonCallableMock" for kind in type(value).__mro__)


def called_parts(subject: str, mock: Any) -> list[str]:
    """The mock itself and its methods, as far as they have been called."""
    names = dict.fromkeys(name for name, *_ in mock.mock_calls)
    plain = [name for name in names if "(" not in name and "__" not in name]
    return [".".join(filter(None, [subject, name])) for name in plain]
