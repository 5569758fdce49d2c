"""Runs a project's code inside the sandbox. `src/sandbox/protocol.rs` defines the messages."""

from typing import Any

Message = dict[str, Any]
