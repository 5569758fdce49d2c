"""Receives the runner as the first line of input, and starts it.

The runner is not part of any image, so a new release keeps every cached environment.
"""

import importlib
import json
import os
import sys
from pathlib import Path

home = Path(os.environ["TESTDECISION_WORK"], "runner")
package = home / "testdecision_runner"
for name, source in json.loads(sys.stdin.buffer.readline()).items():
    (package / name).parent.mkdir(parents=True, exist_ok=True)
    (package / name).write_text(source, encoding="utf-8")
sys.path.insert(0, str(home))
importlib.import_module("testdecision_runner.supervisor").serve()
