import pytest

import library


def test_collections():
    assert library.titles([{"title": "Emma"}]) == ["Emma"]
    assert library.overdue([3, 20]) == [20]
    assert library.lengths(["Emma"]) == {"Emma": 4}
    assert library.initials(["ann", ""]) == {"A"}
    assert library.pages([120, 80]) == 200
    assert library.has_late([3, 20])
    assert library.shelves([["Emma"], ["Ulysses"]]) == ["Emma", "Ulysses"]


def test_rules():
    assert library.fine(16) == 40
    assert library.may_borrow(30, 2)
    assert library.section(15) == "youth"
    assert library.renew(1) == 2
    assert library.fee(4, is_student=True) == 900
    with pytest.raises(ValueError):
        library.renew(3)


def test_texts():
    assert library.greeting("Ann") == "Hello, Ann"
    assert library.position(["ann", "bob"], "bob") == 1
    assert library.label("Austen", 1815) == "AUS-15"
    assert library.same_title("Emma ", "emma")
    assert library.parse_loan("Emma:14") == ("Emma", 14)


def test_announce(capsys):
    library.announce("emma")
    assert capsys.readouterr().out == "New: Emma\n"


def test_shelf():
    shelf = library.Shelf()
    shelf.add("Emma")
    assert shelf.find("em") == ["Emma"]
