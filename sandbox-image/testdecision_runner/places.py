"""Where things are in the sandbox, and the environment that its programs get."""

import os
from collections.abc import Sequence
from pathlib import Path

WORK = Path(os.environ["TESTDECISION_WORK"]).resolve()
ENV = Path(os.environ["TESTDECISION_ENV"])
TOOLS = Path(os.environ["TESTDECISION_TOOLS"])
PYTHON = str(ENV / "bin" / "python")
TEMP = WORK / "tmp"
PROJECT = WORK / "project"
# What the install wrote into the project, such as a version file or a compiled extension.
BUILT = ENV / "built"


def environment(tree: Path = PROJECT, roots: Sequence[str] = ()) -> dict[str, str]:
    """The import roots come first, so that tests import `tree` and never an installed copy."""
    import_path = [tree / root for root in roots] + [WORK / "runner"]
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
