"""Twenty functions, each of which the change rewrites without changing what it does."""

FINE_A_DAY = 20


def titles(books: list[dict]) -> list[str]:
    return [book["title"] for book in books]


def overdue(days: list[int]) -> list[int]:
    return [count for count in days if count > 14]


def lengths(words: list[str]) -> dict[str, int]:
    return {word: len(word) for word in words}


def initials(names: list[str]) -> set[str]:
    return {name[0].upper() for name in names if name}


def pages(counts: list[int]) -> int:
    return sum(count for count in counts)


def has_late(days: list[int]) -> bool:
    return any(count > 14 for count in days)


def shelves(rows: list[list[str]]) -> list[str]:
    return [title for row in rows for title in row]


def fine(days: int) -> int:
    if not days > 14:
        return 0
    return (days - 14) * FINE_A_DAY


def may_borrow(age: int, loans: int) -> bool:
    if age < 6:
        return False
    return loans < 5


def section(age: int) -> str:
    if age < 12:
        return "children"
    if age < 18:
        return "youth"
    return "adults"


def renew(times: int) -> int:
    if times >= 3:
        raise ValueError("no further renewal")
    return times + 1


def greeting(name: str | None) -> str:
    if name is None:
        return "Hello"
    return "Hello, " + name


def position(queue: list[str], reader: str) -> int:
    for index, name in enumerate(queue):
        if name == reader:
            return index
    return -1


def _prefix(author: str) -> str:
    return author.strip().upper()[:3]


def label(author: str, year: int) -> str:
    return f"{_prefix(author)}-{year % 100}"


def _discount(amount: int, is_student: bool) -> int:
    return amount // 4 if is_student else 0


def fee(months: int, is_student: bool) -> int:
    amount = months * 300
    return amount - _discount(amount, is_student)


def _normal(title: str) -> str:
    return " ".join(title.lower().split())


def same_title(first: str, second: str) -> bool:
    return _normal(first) == _normal(second)


def _days(text: str, line: str) -> int:
    if not text.isdigit():
        raise ValueError("no days in " + line)
    return int(text)


def parse_loan(line: str) -> tuple[str, int]:
    title, _, days = line.partition(":")
    return title, _days(days, line)


def _headline(title: str) -> str:
    return "New: " + title.title()


def announce(title: str) -> None:
    print(_headline(title))


class Shelf:
    def __init__(self, size: int = 2):
        self.size = size
        self.books = []

    def _is_full(self) -> bool:
        return len(self.books) >= self.size

    def add(self, title: str) -> None:
        if self._is_full():
            raise OverflowError("the shelf is full")
        self.books.append(title)

    def find(self, word: str) -> list[str]:
        return [title for title in self.books if word.lower() in title.lower()]
