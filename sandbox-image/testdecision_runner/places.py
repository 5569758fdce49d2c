"""Where things are in the sandbox, and the environment that its programs get."""

import os
from collections.abc import Sequence
from pathlib import Path

WORK = Path(os.environ["TESTDECISION_WORK"]).resolve()
ENV = Path(os.environ["TESTDECISION_ENV"])
TOOLS = Path(os.environ["TESTDECISION_TOOLS"])
PYTHON = str(ENV / "bin" / "python")
TEMP = WORK / "tmp"
# The repository as it is now, and at the base commit.
HEAD, BASE = WORK / "project", WORK / "base"
# What the install wrote into the repository, such as a version file or a compiled extension.
BUILT = ENV / "built"
# Where this process was started, which a fixture may since have left.
START = Path.cwd()
_TREES = (f"{HEAD}{os.sep}", f"{BASE}{os.sep}")
# What pytest takes for the file of each candidate. It is never written.
CANDIDATE_FILE = "test_testdecision_candidate.py"


def is_in_a_tree(file: str) -> bool:
    return file.startswith(_TREES)


def is_in_repository(file: str) -> bool:
    return is_in_a_tree(file) and not file.endswith(CANDIDATE_FILE)


def environment(import_path: Sequence[Path] = ()) -> dict[str, str]:
    return {
        **os.environ,
        "HOME": str(WORK / "home"),
        "LANG": "C.UTF-8",
        "PATH": os.pathsep.join([str(ENV / "bin"), str(TOOLS / "bin"), os.environ["PATH"]]),
        "PYTHONPATH": os.pathsep.join(map(str, import_path)),
        "TMPDIR": str(TEMP),
        "VIRTUAL_ENV": str(ENV),
        # Thread pools do not survive a fork.
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
