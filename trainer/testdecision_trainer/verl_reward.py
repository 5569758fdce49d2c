"""The reward in the form that verl calls."""

from __future__ import annotations

import os

from . import rewards


def compute_score(
    data_source: str, solution_str: str, ground_truth: str, extra_info: object = None, **_: object
) -> float:
    """`ground_truth` is the row's state, and `solution_str` the model's whole reply."""
    url = os.environ.get("TESTDECISION_REWARD_URL", "http://127.0.0.1:8000")
    return rewards.fetch(url, [ground_truth], [solution_str])[0]
