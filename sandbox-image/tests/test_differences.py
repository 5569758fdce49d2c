"""The parts of the search for differences that need no second commit in a process."""

import ast
from dataclasses import dataclass
from random import Random
from unittest.mock import Mock

import pytest
from testdecision_runner.differences import documents, programs, seeds
from testdecision_runner.differences.assertions import Unasserted
from testdecision_runner.differences.causes import is_natural, may_race
from testdecision_runner.differences.changes import Changes
from testdecision_runner.differences.comparison import Contrast, chief
from testdecision_runner.differences.edits import Editor
from testdecision_runner.differences.reproducers import Reproducer
from testdecision_runner.differences.search import Witness
from testdecision_runner.differences.survey import BORROWED
from testdecision_runner.differences.texts import Texts
from testdecision_runner.differences.views import MODULE, SUBJECT, TYPE, views


@pytest.mark.parametrize(
    ("test", "program"),
    [
        ("assert cart.total() == Decimal('1.5')", "cart.total()"),
        ("assert not cart.items and cart.owner is None", "cart.items\ncart.owner"),
        ("self.assertEqual(3, add(1, 2))", "add(1, 2)"),
        ("with pytest.raises(KeyError):\n    price = find('x')", "find('x')"),
        ("if not parsers:\n    raise pytest.skip('none')", "if not parsers:\n    pass"),
        ("gateway.charge.assert_called_once_with(5)", "gateway.charge.mock_calls"),
    ],
)
def test_an_assertion_becomes_the_value_that_it_is_about(test, program):
    assert programs.unparse(Unasserted(set(), True).block(programs.parse(test))) == program


def test_an_example_gets_what_it_needs_from_earlier_ones_and_from_the_package():
    text = "```python\ncart = Cart()\nother = 1\n```\nThen:\n```\n>>> print(cart.total())\n0\n```"
    last = list(documents.examples(text, "README.md", "shop"))[-1]
    assert last.source == "from shop import Cart\ncart = Cart()\ncart.total()"


@dataclass
class Order:
    total: object
    _cache: object = None


def run(value=None, error=None, is_deliberate=True, reads_clock=False):
    failed = error and {"kinds": error, "message": "", "is_deliberate": is_deliberate}
    seen = {} if error else views(value)
    sight = {"line": 1, "name": "", "views": seen, "error": failed}
    return {"sights": [sight], "reads_clock": reads_clock}


@pytest.mark.parametrize(
    ("base", "head", "kind"),
    [
        (run([1, 2]), run([2, 1]), "value"),
        (run([1]), run((1,)), "value"),
        (run({"a": 1, "b": 2}), run({"b": 2, "a": 1}), "order"),
        (run(Order(1)), run(Order(2)), "state"),
        (run(1), run(error=["KeyError"]), "now_raises"),
        (run(error=["KeyError"]), run(1), "no_longer_raises"),
        (run(error=["KeyError"]), run(error=["OSError"]), "other_error"),
        (run(0.1 + 0.2), run(0.3), None),
        (run(Order(1, "cold")), run(Order(1, "warm")), None),
        (run("at 0x7f00aa01"), run("at 0x7f00bb02"), None),
        (run(0x7F00_0000_AA10), run(0x7F00_0000_BB20), None),
        (run(10**14 + 1), run(10**14 + 2), "value"),
        (run(error=["KeyError"]), run(error=["Unknown", "KeyError"]), None),
        (run(error=["TypeError"], is_deliberate=False), run(1), None),
    ],
)
def test_only_what_a_user_can_see_is_a_difference(base, head, kind):
    contrast = chief(base, head)
    assert (contrast and contrast.kind) == kind


def test_a_result_that_depends_on_the_clock_is_shown_by_its_type_beside_an_error():
    assert chief(run("noon", reads_clock=True), run(error=["KeyError"])).before == "'str'"


def test_an_example_that_reads_the_environment_is_passed_over():
    text = "```\nkey = os.environ.get('KEY')\n```\n```\nsign(key)\n```\n```\nsign('a')\n```"
    assert [each.source for each in documents.examples(text, "README.md", "")] == ["sign('a')"]


def changes(tmp_path, old, new, wanted=()):
    for name, source in (("old", old), ("new", new)):
        (tmp_path / name).mkdir()
        for path, text in source.items():
            (tmp_path / name / path).write_text(text)
    files = [{"old": path if path in old else None, "new": path} for path in new]
    return Changes(files, [tmp_path / "old", tmp_path / "new"], wanted)


def test_a_function_is_compared_with_its_version_in_another_file(tmp_path):
    source = "def fee(days):\n    days -= 1\n    return days * 2\n"
    moved = {"a.py": "", "b.py": source.replace("*", "+")}
    assert list(changes(tmp_path, {"a.py": source}, moved).hunks) == [(1, 3)]


def test_a_target_brings_its_new_helpers_but_not_their_namesakes(tmp_path):
    old = "class Cart:\n    def total(self):\n        return 0\n"
    tax = "    def tax(self):\n        return 1\n"
    new = f"{old.replace('0', 'self.tax()')}{tax}class Bill:\n{tax}"
    found = changes(
        tmp_path, {"a.py": old}, {"a.py": new}, [{"path": "a.py", "first": 2, "last": 3}]
    )
    assert {hunk.function for hunk in found.hunks.values()} == {"Cart.total", "Cart.tax"}


def test_a_long_test_does_not_hold_up_the_others():
    long = programs.Program("\n".join(f"fee({days})" for days in range(20)), "long")
    ordered = seeds.in_order([long], [], [programs.Program("fee(99)", "README.md")], [])
    assert [each.origin for each in ordered] == ["long"] * 3 + ["README.md"] + ["long"] * 17


def test_a_new_branch_names_its_case_and_a_moved_boundary_does_not(tmp_path):
    old = "def fee(days):\n    if days >= 14:\n        return 5\n    return 0\n"
    new = "def fee(days):\n    if days is None:\n        return 9\n" + old.partition("\n")[2]
    found = changes(tmp_path, {"a.py": old}, {"a.py": new.replace(">=", ">")})
    assert [place for place in found.hunks if found.is_new_case(place)] == [(0, 3)]


def test_new_code_names_a_result_that_has_gained_its_text(tmp_path):
    old = "def show(key, text):\n    text = '' if key is empty else text\n    return text\n"
    new = old.replace("    return", "    text += f'{key} is empty'\n    return")
    found = changes(tmp_path, {"a.py": old}, {"a.py": new})
    assert found.spells(found.hunks[0, 3], "''", "'cart is empty'")
    assert not found.spells(found.hunks[0, 3], "'cart is empty'", "'Cart is empty'")


def test_a_new_branch_is_not_to_blame_unless_it_is_entered(tmp_path):
    old = "def fee(days):\n    return days\n"
    new = "def fee(days):\n    if days > 9:\n        days = 9\n    return days\n"
    found = changes(tmp_path, {"a.py": old}, {"a.py": new})
    passed_by, entered = frozenset({(0, 2)}), frozenset({(0, 2), (0, 3)})
    assert (found.effective(passed_by), found.effective(entered)) == (frozenset(), entered)


def test_a_test_is_edited_if_its_table_of_parameters_is(tmp_path):
    old = "CASES = [1]\n@parametrize('n', CASES)\ndef test_fee(n): ...\ndef test_other(): ..."
    found = changes(tmp_path, {"test_a.py": old}, {"test_a.py": old.replace("[1]", "[1, 2]")})
    edited = seeds.edited_tests(found.files, [tmp_path / "old", tmp_path / "new"], found)
    assert edited == ([], ["test_a.py::test_fee"])


def test_an_edited_test_is_run_unless_it_reaches_no_named_target():
    older, newer = ["kept", "far", "removed"], ["kept", "far"]
    job = {"tests": ["kept[1]"], "wanted": []}
    assert seeds.chosen_tests(job, older, newer) == (["kept[1]", "far"], older)
    job["wanted"] = [{"path": "a.py", "first": 1, "last": 2}]
    assert seeds.chosen_tests(job, older, newer) == (["kept[1]"], ["kept", "removed"])


def editor(tmp_path, *sources):
    old = "class Cart:\n    def add(self, item):\n        # Not for kinds.Gift\n        return 1\n"
    new = old.replace("1", "item == 'kinds.Book'")
    found = changes(tmp_path, {"a.py": old}, {"a.py": new})
    return Editor([programs.Program(each) for each in sources], found, Random(0))


def test_an_expected_result_is_not_edited(tmp_path):
    source = "def check(given, expected): ...\ncheck(True, False)\nexpected_total = True"
    swapped = editor(tmp_path, source).swaps(programs.Program(source))
    assert [each.source for each in swapped] == [source.replace("(True", "(False")]


def test_a_name_that_the_changed_code_mentions_is_swapped_for_another(tmp_path):
    swapped = editor(tmp_path).swaps(programs.Program("read('a Book')"))
    assert [each.source for each in swapped] == ["read('a Gift')"]


def test_each_word_of_a_text_that_reaches_the_changed_code_becomes_an_unknown_one(tmp_path):
    swapped = editor(tmp_path).swaps(programs.Program("find('p[id]', 'page')"), ["p[id]"])
    assert [each.source for each in swapped] == ["find('p2[id]', 'page')", "find('p[id2]', 'page')"]


def test_a_changed_method_is_called_with_each_set_of_arguments_that_a_test_gives_it(tmp_path):
    edits = editor(tmp_path, "cart.add(1)", "pen = 'pen'\ncart.add(pen)")
    survey = {"parameters": {}, "uses": {"full": [f"{SUBJECT}.add({BORROWED})"]}, "arguments": []}
    openings = dict(edits.openings(programs.Program("full.total()"), survey, False))
    assert all(map(edits.calls_changed_code, openings))
    assert [make().source for make in openings.values()] == [
        "full.add(1)\nfull.total()",
        "pen = 'pen'\nfull.add(pen)\nfull.total()",
    ]


def test_a_reproducer_prints_the_result_or_the_error(capsys):
    error = {"kinds": ["KeyError"]}
    program = programs.Program("prices = {}\nprices['pen']\nprices.clear()")
    script = Reproducer(program, Contrast("now_raises", SUBJECT, "3", "KeyError", 2, "", error))
    exec(script.script())
    assert capsys.readouterr().out == "KeyError\n"


def test_a_program_that_needs_fixtures_becomes_a_test_module():
    program = programs.Program("client.get('/')", fixtures=("client",), marks=("django_db",))
    reproducer = Reproducer(program, Contrast("value", f"{SUBJECT}.status", "200", "500", 1, ""))
    assert reproducer.script() is None
    assert ast.unparse(ast.parse(reproducer.test(f"assert {SUBJECT} == '200'"))) == (
        "import pytest\n\n@pytest.mark.django_db\ndef test_behaves_as_before(client):\n"
        "    assert repr(client.get('/').status) == '200'"
    )


@pytest.mark.parametrize("record", ["mock_calls", "call_args_list"])
def test_the_order_of_keywords_in_a_call_to_a_mock_is_not_seen(record):
    def seen(**keywords):
        request = Mock()
        request(1, **keywords)
        return views(getattr(request, record))

    assert seen(url="/a", method="GET") == seen(method="GET", url="/a")
    assert seen(url="/a", method="GET")[SUBJECT] == "[call(1, method='GET', url='/a')]"


def test_a_programs_own_class_is_named_as_in_its_reproducer():
    cart = type("Cart", (), {"__module__": MODULE})
    assert views(f"cannot store {cart}")[SUBJECT] == repr("cannot store <class '__main__.Cart'>")


def test_only_an_edited_program_with_threads_may_race():
    threaded = "threading.Thread(target=queue.put, args=[1]).start()\nqueue.get()"
    assert may_race(programs.Program(threaded, edits=("use",)))
    assert not may_race(programs.Program(threaded))
    assert not may_race(programs.Program("queue.get()", edits=("use",)))


@pytest.mark.parametrize(
    ("kind", "view", "shown"),
    [
        ("now_raises", TYPE, ("", "new")),
        ("no_longer_raises", TYPE, ("old", "")),
        ("now_raises", SUBJECT, ("old", "new")),
    ],
)
def test_beside_an_error_the_class_of_a_result_is_not_shown(kind, view, shown):
    assert Contrast(kind, view, "old", "new", 1, "", {"message": ""}).shown() == shown


@pytest.mark.parametrize(("before", "expected"), [("'AttributeError'", False), ("'done'", True)])
def test_an_edit_that_fails_on_both_commits_is_not_natural_even_if_caught(before, expected):
    program = programs.Program("", edits=("use",))
    contrast = Contrast("value", SUBJECT, before, "'TypeError'", 1, "")
    nothing = frozenset()
    assert is_natural(Witness(program, contrast, nothing, nothing, nothing, [])) is expected


def test_an_edit_of_python_in_a_string_leaves_no_name_undefined():
    source = "from shop import Cart\n\ndef total(cart: Cart):\n    return 1\n"
    texts = Texts(Random(0), [], [], [source])
    edited = {texts.near(source) for _ in range(200)}
    assert len(edited) > 10
    assert all(each.count("Cart") > 1 for each in edited if "cart: Cart)" in each)


def test_a_test_that_a_subclass_inherits_is_the_same_test():
    assert programs.definition_of("t.py::Fast::test_a[1::2]") == programs.definition_of(
        "t.py::Base::test_a"
    )
