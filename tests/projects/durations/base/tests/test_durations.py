import pytest

from durations import describe, parse


@pytest.mark.parametrize(("text", "seconds"), [("5m", 300), ("2h", 7200)])
def test_parse(text, seconds):
    assert parse(text) == seconds


def test_describe():
    assert describe(120) == "2 min"
