"""How the project's tests are run: from where, and with which imports and variables."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path

from . import places


@dataclass
class Layout:
    folder: str = ""
    """The project's place in its repository."""
    roots: list[str] = field(default_factory=list)
    """The folders that modules are imported from, relative to the project."""
    variables: dict[str, str] = field(default_factory=dict)

    def home(self, tree: Path = places.HEAD) -> Path:
        return tree / self.folder

    def environment(self, tree: Path = places.HEAD) -> dict[str, str]:
        """The import roots come first, so that tests import `tree` and never an installed copy."""
        variables = dict(self.variables)
        added = filter(None, variables.pop("PYTHONPATH", "").split(os.pathsep))
        roots = [Path(os.path.normpath(self.home(tree) / root)) for root in (*self.roots, *added)]
        return {**places.environment([*roots, places.WORK / "runner"]), **variables}
