import os
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))
for place in ("WORK", "ENV", "TOOLS"):
    os.environ.setdefault(f"TESTDECISION_{place}", "unused")
