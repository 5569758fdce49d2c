"""The peers' side of `cargo bench --bench sandbox`, for one task of an output folder."""

import ast
import json
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

from common.mutants import run_by_cosmic_ray
from common.runs import find_runs

REPEATS = 5
MUTANTS = 20


def first_case(source: str) -> tuple[str, str]:
    """The first test's name, and a module with only that test and the first row of its table."""
    module = ast.parse(source)
    functions = (node for node in module.body if isinstance(node, ast.FunctionDef))
    first, *others = (node for node in functions if node.name.startswith("test"))
    module.body = [node for node in module.body if node not in others]
    for decorator in first.decorator_list:
        match decorator:
            case ast.Call(func=ast.Attribute(attr="parametrize"), args=[_, ast.List(elts=rows)]):
                del rows[1:]
    return first.name, ast.unparse(module)


def main() -> None:
    runs = [run for run in find_runs(Path(sys.argv[1])) if run.test_files][int(sys.argv[2]) :]
    if not runs:
        print("null")
        return
    run, file = runs[0], runs[0].test_files[0]
    name, source = first_case((run.folder / file).read_text())
    command = [sys.executable, "-m", "pytest", "-q", "--cov=mod", "--cov-branch", f"{file}::{name}"]
    times = []
    with run.copy() as project:
        (project / file).write_text(source)
        for _ in range(REPEATS):
            started = time.monotonic()
            subprocess.run(command, cwd=project, capture_output=True, check=True)
            times.append(time.monotonic() - started)
    execution = run_by_cosmic_ray(run, [], most=MUTANTS)
    figures = {
        "folder": str(run.folder),
        "target": run.target,
        "candidate": f"{file}::{name}",
        "candidate_source": source,
        "pytest_cov": median(times),
        "cosmic_ray": execution.seconds_each,
        "mutants": execution.planned,
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
