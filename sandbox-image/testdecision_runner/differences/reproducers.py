"""Writes a program as a reproducer, and runs that on both commits as its reader would."""

from __future__ import annotations

import ast
import re
import tempfile
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .. import places, processes, reproducing
from ..layout import Layout
from .comparison import Contrast
from .messages import PRINTED, RETURNED, WARNED
from .programs import DEFINITIONS, IMPORTS, Program, blocks, is_future, parse, unparse, walk
from .views import SUBJECT

TEST_FILE = "test_reproducer.py"
TREES = (places.BASE, places.HEAD)
CAPTURES = {
    WARNED: (
        "import warnings",
        "with warnings.catch_warnings(record=True) as caught:\n    warnings.simplefilter('always')",
        "sorted({each.category.__name__ for each in caught})",
    ),
    PRINTED: (
        "import contextlib\nimport io",
        "with contextlib.redirect_stdout(io.StringIO()) as output:",
        "output.getvalue()",
    ),
}


class Reproducer:
    """`steps` lead up to the one `expression` that differs."""

    def __init__(self, program: Program, contrast: Contrast) -> None:
        self._program, self._contrast = program, contrast
        body = parse(program.source)
        self._imports: list[ast.stmt] = [each for each in body if isinstance(each, IMPORTS)]
        self._imports.sort(
            key=lambda n: (not is_future(n), ast.unparse(n)[0] == "f", ast.unparse(n))
        )
        self.steps = [each for each in body if not isinstance(each, IMPORTS)]
        self._is_error = contrast.error is not None
        self.expression = self.subject = contrast.view.replace(SUBJECT, contrast.name)
        if contrast.line in CAPTURES:
            imports, opening, self.expression = CAPTURES[contrast.line]
            self.subject = ""
            self._imports += parse(imports)
            self._shown = list(self.steps)
            self.steps = parse(f"{opening}\n{_indented(unparse(self.steps))}")
            return
        if contrast.line != RETURNED:
            self._pick(contrast)
        self._shown = [each for each in self.steps if "seen" not in ast.unparse(each)]

    def _pick(self, contrast: Contrast) -> None:
        at = sum(statement.lineno <= contrast.line for statement in self.steps)
        del self.steps[at:]
        last = self.steps[-1]
        view = contrast.view or f"type({SUBJECT}).__name__"
        if isinstance(last, (ast.Expr, ast.Assign)) and last.lineno == contrast.line:
            self.steps.pop()
            self.expression = _applied(view, last.value)
            self.subject = ast.unparse(last.value) if self._is_error else self.expression
            return
        if self._is_error:
            self.expression, self.subject = "'no error'", ""
            return
        # It lies in a function or a loop, which any later statement may run.
        self.steps = [n for n in parse(self._program.source) if not isinstance(n, IMPORTS)]
        for block in blocks(self.steps):
            for index, each in enumerate(block):
                if isinstance(each, ast.Expr) and each.lineno == contrast.line:
                    self.subject = _applied(view, each.value)
                    block[index] = parse(f"seen.append({self.subject})")[0]
        self.steps[:0], self.expression = parse("seen = []"), "seen"

    def set_up(self) -> list[str]:
        return [ast.unparse(each) for each in self._shown]

    def _code(self, showing: str) -> str:
        """`showing` has a place for the text of the result."""
        steps = [_spaced(each) for each in self.steps]
        if not self._is_error:
            return "\n".join([*steps, showing.replace(SUBJECT, f"repr({self.expression})")])
        attempt = [f"outcome = repr({self.expression})"]
        if not self.subject:
            attempt.insert(0, steps.pop())
        handler = "except Exception as error:\n    outcome = type(error).__name__"
        tried = _indented("\n".join(attempt))
        return "\n".join([*steps, "try:", tried, handler, showing.replace(SUBJECT, "outcome")])

    def script(self) -> str | None:
        if self._program.fixtures or self._program.marks or "pytest" in unparse(self._imports):
            return None
        return _tidy(f"{unparse(self._imports)}\n\n{self._code(f'print({SUBJECT})')}")

    def test(self, check: str) -> str:
        program = self._program
        shared = {
            n for each in walk(self.steps) if isinstance(each, ast.Global) for n in each.names
        }
        code = f"global {', '.join(sorted(shared))}\n" * bool(shared) + self._code(check)
        imports = unparse(self._imports) + "\nimport pytest" * bool(program.marks)
        marks = "".join(f"@pytest.mark.{mark}\n" for mark in program.marks)
        opening = f"{marks}def test_behaves_as_before({', '.join(program.fixtures)}):"
        return _tidy(f"{imports}\n\n\n{opening}\n{_indented(code)}")


def _applied(view: str, value: ast.expr) -> str:
    return ast.unparse(ast.parse(view.replace(SUBJECT, f"({ast.unparse(value)})")))


def _indented(code: str) -> str:
    return textwrap.indent(code, "    ")


def _spaced(statement: ast.stmt) -> str:
    code = ast.unparse(statement)
    return f"\n{code}\n" if isinstance(statement, DEFINITIONS) else code


def _tidy(code: str) -> str:
    return re.sub(r"\n{4,}", "\n\n\n", code).strip() + "\n"


class Verifier:
    def __init__(self, layout: Layout, test_folder: str) -> None:
        self._layout, self._path = layout, str(Path(test_folder, TEST_FILE))

    def verified(self, reproducer: Reproducer) -> tuple[str, str | None] | None:
        """Its source, and its path if it is a test module."""
        if script := reproducer.script():
            with ThreadPoolExecutor(2) as threads:
                base, head = threads.map(self._run_script, TREES, [script] * 2)
            if base.code == head.code == 0 and base.tail != head.tail:
                return script, None
        with tempfile.NamedTemporaryFile("r", dir=places.TEMP, encoding="utf-8") as note:
            check = f"__import__('pathlib').Path({note.name!r}).write_text({SUBJECT}, 'utf-8')"
            if self._run_test(places.BASE, reproducer.test(check)) != 0:
                return None
            test = reproducer.test(f"assert {SUBJECT} == {note.read()!r}")
        with ThreadPoolExecutor(2) as threads:
            codes = list(threads.map(self._run_test, TREES, [test] * 2))
        return (test, self._path) if codes == [0, 1] else None

    def _run_script(self, tree: Path, script: str) -> processes.Finished:
        return reproducing.run(self._layout, tree, script, None)

    def _run_test(self, tree: Path, source: str) -> int | None:
        return reproducing.run(self._layout, tree, source, self._path).code
