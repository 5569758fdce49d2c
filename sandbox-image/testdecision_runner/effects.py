"""What a call did besides returning: the records that it logged and the mail that it sent."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from . import places
from .checks import Check
from .literals import Writer, is_portable

MAX_RECORDS = 6
MAX_MESSAGE = 120


class Effects(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._messages: list[str] = []
        self._mail_before = 0

    def emit(self, record: logging.LogRecord) -> None:
        if places.is_in_repository(record.pathname):
            self._messages.append(record.getMessage())

    @contextmanager
    def watching(self) -> Iterator[None]:
        """As `caplog.at_level("INFO")` does."""
        root = logging.getLogger()
        self._messages, self._mail_before, level = [], len(_outbox()), root.level
        root.setLevel(logging.INFO)
        root.addHandler(self)
        try:
            yield
        finally:
            root.removeHandler(self)
            root.setLevel(level)

    def logged(self) -> list[Check]:
        brief = [text for text in self._messages if len(text) <= MAX_MESSAGE and is_portable(text)]
        return [
            Check(f"{text!r} in caplog.messages", "is", "True")
            for text in list(dict.fromkeys(brief))[-MAX_RECORDS:]
        ]

    def mailed(self, writer: Writer) -> list[Check]:
        if len(_outbox()) == self._mail_before:
            return []
        writer.modules["mail"] = "django.core"
        return [
            Check(f"mail.outbox[-1].{name}", "equals", writer.write(getattr(_outbox()[-1], name)))
            for name in ("subject", "to")
        ]


def _outbox() -> list[object]:
    return getattr(sys.modules.get("django.core.mail"), "outbox", [])
