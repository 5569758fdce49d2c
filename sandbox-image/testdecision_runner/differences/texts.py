"""Small changes within a string, made of pieces that the project's own strings have."""

from __future__ import annotations

import ast
import builtins
import json
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator
from itertools import permutations
from random import Random

from .programs import binds, parse, reads

TOKEN = re.compile(r"""'[^'\n]{0,12}'|"[^"\n]{0,12}"|\w+|\n *|[ \t]+|.""")
WORD = re.compile(r"\w+")
BRACKETED = re.compile(r"(?<=[\[({])[^\[\](){}\n]+(?=[\])}])")
ANY_TEXT = (" ", "\n", "\t", "é", "0", "-", ".", "/", ",", "_")
MAX_PIECES = 2000
MAX_NAMES = 6
MAX_WORDS = 6
TRIES = 8


def _python(text: str) -> list[ast.stmt]:
    return parse(textwrap.dedent(text)) if "def " in text else []


def _undefined(text: str) -> set[str]:
    body = _python(text)
    return reads(*body) - binds(*body) - vars(builtins).keys()


LANGUAGES: list[Callable[[str], object]] = [
    lambda text: text.startswith("{") and json.loads(text),
    _python,
]


class Texts:
    def __init__(
        self, random: Random, in_code: Iterable[str], names: list[str], in_tests: Iterable[str]
    ) -> None:
        self._random, self._names = random, names
        self._in_code = [each for each in in_code if 0 < len(each) < 12] or list(ANY_TEXT)
        self._known = list(dict.fromkeys(filter(None, in_tests)))[:MAX_PIECES] or ["a"]
        self._after: dict[str, list[list[str]]] = {}
        for tokens in map(TOKEN.findall, self._known):
            for at, token in enumerate(tokens[:200]):
                self._after.setdefault(_shape(token), []).append(tokens[at + 1 : at + 5])

    def near(self, text: str) -> str:
        """JSON stays JSON, and Python stays Python that defines its names, as a user's would."""
        language = next((each for each in LANGUAGES if _is_in(each, text)), None)
        for _ in range(TRIES):
            changed = self._changed(text)
            if changed == text or (language and not _is_in(language, changed)):
                continue
            if language is not _python or _undefined(changed) <= _undefined(text):
                return changed
        return text

    def renamed(self, text: str) -> Iterator[str]:
        """With each name that the changed code tells apart in place of each other."""
        for new, old in permutations(self._names[:MAX_NAMES], 2):
            if (changed := re.sub(rf"\b{old}\b", new, text)) != text:
                yield changed

    def with_unknown_words(self, text: str) -> Iterator[str]:
        """With each word of a short text in turn as one that nothing else has."""
        found = list(WORD.finditer(text))
        for word in found if len(found) <= MAX_WORDS else ():
            yield f"{text[: word.end()]}2{text[word.end() :]}"

    def _changed(self, text: str) -> str:
        random, tokens = self._random, TOKEN.findall(text)
        at = random.randrange(len(tokens) + 1)
        before, after = "".join(tokens[:at]), "".join(tokens[at:])
        rest = "".join(tokens[at + 1 :])
        piece: str = random.choice(
            random.choice([self._in_code, ANY_TEXT, TOKEN.findall(random.choice(self._known))])
        )
        way = random.choice([0, 0, 1, 1, 2, 3, 4, 4, 4, 5, 5, 5, 6, 7, 8, 8, 9, 9])
        if way == 0:
            return random.choice([piece + text, text + piece])
        if way == 1:
            return before + piece + after
        if way == 2:
            return before + piece + rest
        if way == 3:
            return before + "".join(tokens[at + random.randint(1, 3) :])
        if way == 4:
            return self._in_part(text, BRACKETED, ["{0}, {0}", random.choice([piece, ""])])
        if way == 5:
            return self._in_part(text, WORD, ["{0}.{0}", "{0}, {0}", "{0} {0}", "{0}/{0}", "{0}2"])
        if way == 6:
            own = WORD.findall(text) or [""]
            return self._in_part(text, WORD, [random.choice(own), random.choice(own).swapcase()])
        if way == 9 and self._names and (own := re.findall(r"\b[A-Z]\w+", text)):
            return re.sub(rf"\b{random.choice(own)}\b", random.choice(self._names), text)
        if way == 7 and "\n" in text:
            lines = text.splitlines(True)
            others = random.choice(self._known).splitlines(True)
            line = random.randrange(len(lines))
            lines[line : line + random.randrange(2)] = random.choice([[], [random.choice(others)]])
            return "".join(lines)
        # What follows such a token elsewhere keeps the text close to its grammar.
        sequels = self._after.get(_shape(tokens[at - 1]) if at else "", [[piece]])
        sequel = "".join(random.choice(sequels)[: random.randint(1, 4)])
        return before + sequel + random.choice([after, rest])

    def _in_part(self, text: str, pattern: re.Pattern[str], forms: list[str]) -> str:
        parts = list(pattern.finditer(text))
        if not parts:
            return text
        part = self._random.choice(parts)
        new = self._random.choice(forms).replace("{0}", part[0])
        return text[: part.start()] + new + text[part.end() :]


def _is_in(language: Callable[[str], object], text: str) -> bool:
    try:
        return bool(language(text))
    except (SyntaxError, ValueError, RecursionError):
        return False


def _shape(token: str) -> str:
    return "a" if WORD.match(token) else token.rstrip(" ") or " "
