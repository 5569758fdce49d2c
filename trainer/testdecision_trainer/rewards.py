"""Asks `testdecision reward-server` what completions earn."""

from __future__ import annotations

import json
import os
import time
import urllib.error
import urllib.request
from collections.abc import Sequence
from http import HTTPStatus

from . import TrainerError

TOKEN_VARIABLE = "TESTDECISION_REWARD_TOKEN"
PAUSES = (1, 5, 20)
TIMEOUT_SECONDS = 1800
# The server is near, and a proxy that is set for the internet would not find it.
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(url: str, states: Sequence[str], replies: Sequence[str]) -> list[float]:
    """A failure raises: taken as zero, it would teach the model that a good test was bad."""
    items = [
        {"state": state, "completion": reply} for state, reply in zip(states, replies, strict=True)
    ]
    request = urllib.request.Request(
        f"{url.rstrip('/')}/rewards", json.dumps({"items": items}).encode()
    )
    request.add_header("Content-Type", "application/json")
    if token := os.environ.get(TOKEN_VARIABLE):
        request.add_unredirected_header("Authorization", f"Bearer {token}")
    for pause in (*PAUSES, 0):
        try:
            with _DIRECT.open(request, timeout=TIMEOUT_SECONDS) as response:
                rewards: list[float] = json.load(response)["rewards"]
                return rewards
        except urllib.error.HTTPError as refusal:
            cause = f"{refusal}: {refusal.read().decode(errors='replace')}"
            if refusal.code < HTTPStatus.INTERNAL_SERVER_ERROR:
                break
        except OSError as error:
            cause = str(error)
        time.sleep(pause)
    raise TrainerError(
        f"the reward server gave no rewards: {cause}",
        "check that it and Docker are running, then repeat the command to resume",
    )
