"""Twenty functions, each of which the change rewrites without changing what it does."""

FINE_A_DAY = 20


def titles(books: list[dict]) -> list[str]:
    found = []
    for book in books:
        found.append(book["title"])
    return found


def overdue(days: list[int]) -> list[int]:
    late = []
    for count in days:
        if count > 14:
            late.append(count)
    return late


def lengths(words: list[str]) -> dict[str, int]:
    result = {}
    for word in words:
        result[word] = len(word)
    return result


def initials(names: list[str]) -> set[str]:
    letters = set()
    for name in names:
        if name:
            letters.add(name[0].upper())
    return letters


def pages(counts: list[int]) -> int:
    total = 0
    for count in counts:
        total += count
    return total


def has_late(days: list[int]) -> bool:
    for count in days:
        if count > 14:
            return True
    return False


def shelves(rows: list[list[str]]) -> list[str]:
    flat = []
    for row in rows:
        for title in row:
            flat.append(title)
    return flat


def fine(days: int) -> int:
    if days > 14:
        amount = (days - 14) * FINE_A_DAY
    else:
        amount = 0
    return amount


def may_borrow(age: int, loans: int) -> bool:
    if age >= 6:
        if loans < 5:
            return True
        else:
            return False
    else:
        return False


def section(age: int) -> str:
    if age < 12:
        name = "children"
    elif age < 18:
        name = "youth"
    else:
        name = "adults"
    return name


def renew(times: int) -> int:
    if times < 3:
        return times + 1
    else:
        raise ValueError("renewed too often")


def greeting(name: str | None) -> str:
    text = "Hello"
    if name is not None:
        text = "Hello, " + name
    return text


def position(queue: list[str], reader: str) -> int:
    found = -1
    for index, name in enumerate(queue):
        if name == reader and found == -1:
            found = index
    return found


def label(author: str, year: int) -> str:
    return author.strip().upper()[:3] + "-" + str(year % 100)


def fee(months: int, is_student: bool) -> int:
    amount = months * 300
    if is_student:
        amount -= amount // 4
    return amount


def same_title(first: str, second: str) -> bool:
    return " ".join(first.lower().split()) == " ".join(second.lower().split())


def parse_loan(line: str) -> tuple[str, int]:
    title, _, days = line.partition(":")
    if not days.isdigit():
        raise ValueError("no days in " + line)
    return title, int(days)


def announce(title: str) -> None:
    print("New: " + title.title())


class Shelf:
    def __init__(self, size: int = 2):
        self.size = size
        self.books = []

    def add(self, title: str) -> None:
        if len(self.books) >= self.size:
            raise OverflowError("the shelf is full")
        self.books.append(title)

    def find(self, word: str) -> list[str]:
        found = []
        for title in self.books:
            if word.lower() in title.lower():
                found.append(title)
        return found
