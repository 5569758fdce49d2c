"""A package index on loopback whose requests the host answers, so that credentials stay there."""

from __future__ import annotations

import base64
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .protocol import RelayAnswer

# The host writes this for the relay's address, which it cannot know.
PLACEHOLDER = "{relay}"


@contextmanager
def relayed(
    variables: dict[str, str], fetch: Callable[[str], RelayAnswer]
) -> Iterator[Callable[[str], str]]:
    """Gives a function that fills in the relay's address, if any of the variables needs one."""
    if not any(PLACEHOLDER in value for value in variables.values()):
        yield lambda text: text
        return
    # Few installs need a server, which is slow to import.
    from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

    turn = threading.Lock()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            with turn:
                answer = fetch(self.path)
            body = base64.b64decode(answer["body"])
            self.send_response(answer["status"])
            self.send_header("Content-Type", answer["content_type"])
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def do_HEAD(self) -> None:
            # On this answer, uv asks for a whole file instead of parts of it.
            self.send_error(405)

        def log_message(self, *_: object) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        try:
            yield lambda text: text.replace(PLACEHOLDER, address)
        finally:
            server.shutdown()
            # Never released: a late request must not cross the supervisor's own reply.
            turn.acquire()
