SECONDS = {"s": 1, "m": 60, "h": 3600}


def parse(text: str) -> int:
    """The seconds in a text such as "5m"."""
    if text == "never":
        return -1
    if text.isdigit():
        return int(text)
    number, unit = text[:-1], text[-1:]
    if unit not in SECONDS:
        raise ValueError(f"unknown unit: {unit}")
    return int(number) * SECONDS[unit]


def describe(seconds: int) -> str:
    if seconds <= 60:
        return f"{seconds} s"
    if seconds >= 3600:
        return f"{seconds // 3600} h"
    return f"{seconds // 60} min"
