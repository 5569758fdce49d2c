//! Tests as a maintainer writes them, from a scripted endpoint, under the project's own plugins.

use serde_json::{Value, json};
use testdecision::report::{Origin, Report};

use crate::project::{Project, assert_all_covered, assert_holds_all, source_of, stdout_of, target};
use crate::scripted_server::ScriptedServer;

/// Runs `extend` with an endpoint that has one reply for each function, by its name.
fn extend_with(project: &Project, replies: &[(&'static str, &'static str)]) -> (Report, Value) {
    let replies = replies.to_vec();
    let server = ScriptedServer::start(move |prompt| {
        let is_asked = |(name, _): &&(&str, &str)| prompt.contains(&format!("tests for `{name}`"));
        let reply = replies.iter().find(is_asked);
        reply.map_or("", |(_, reply)| reply).into()
    });
    stdout_of(project.run(&format!(
        "extend --model {} --budget 2m --dry-run --report .git/report.json",
        server.url
    )));
    let saved: Value = serde_json::from_str(&project.read(".git/report.json")).unwrap();
    (serde_json::from_value(saved.clone()).unwrap(), saved)
}

#[track_caller]
fn assert_each_ships(report: &Report, replies: &[(&str, &str)]) {
    assert_all_covered(report);
    for (name, _) in replies {
        let tests = &target(report, name).tests;
        assert!(
            tests.iter().any(|test| test.origin == Origin::Model),
            "{name}: {}",
            source_of(report)
        );
    }
}

/// Each function needs the gateway replaced, which search cannot do.
const GATEWAY: &str = "def rate():\n    raise ConnectionError\n\nclass Gateway:\n    def rate(self):\n        return rate()\n";

#[test]
fn every_kind_of_test_that_a_maintainer_writes_ships() {
    let names = [
        "by_mocker",
        "by_monkeypatch",
        "by_patch",
        "in_thread",
        "with_wrong_value",
        "in_test_case",
        "by_rows",
        "without_assertion",
    ];
    let mut source =
        String::from_iter(names.map(|name| {
            format!("def {name}():\n    found = bank.rate()\n    return found + 1\n\n")
        }));
    source += "def by_subclass(gateway):\n    assert type(gateway).__base__ is bank.Gateway\n    found = gateway.rate()\n    return found + 1\n\n";
    source += "def varied():\n    if bank.rate() == 4242:\n        return 'exact'\n    return 'other'\n\n";
    source +=
        "async def by_async_fixture():\n    found = await bank.rate()\n    return found + 1\n";
    let project = Project::changing(
        &[
            ("bank.py", GATEWAY),
            ("requirements-test.txt", "pytest-mock\npytest-asyncio"),
            ("pytest.ini", "[pytest]\nasyncio_mode = auto\n"),
        ],
        &[("shop.py", &format!("import bank\n\n{source}"))],
    );
    let replies = [
        (
            "by_mocker",
            "def test_mocker(mocker):\n    mocker.patch('bank.rate', return_value=5)\n    assert by_mocker() == 6",
        ),
        (
            "by_monkeypatch",
            "import bank\ndef test_local(monkeypatch):\n    def fixed():\n        return 2\n    monkeypatch.setattr(bank, 'rate', fixed)\n    assert by_monkeypatch() == 3",
        ),
        (
            "by_patch",
            "@patch('bank.rate', lambda: 2)\ndef test_decorated(tmp_path):\n    assert by_patch() == 3 and tmp_path.exists()",
        ),
        (
            "by_subclass",
            "from bank import Gateway\nclass Fixed(Gateway):\n    def rate(self):\n        return 2\ndef test_subclass():\n    assert by_subclass(Fixed()) == 3",
        ),
        (
            "in_thread",
            "def test_thread():\n    found = []\n    with patch('bank.rate', return_value=2):\n        thread = threading.Thread(target=lambda: found.append(in_thread()))\n        thread.start()\n        thread.join()\n    assert found == [3]",
        ),
        (
            "with_wrong_value",
            "def test_wrong():\n    with patch('bank.rate', return_value=2):\n        assert with_wrong_value() == 99",
        ),
        (
            "without_assertion",
            "def test_bare():\n    with patch('bank.rate', return_value=2):\n        without_assertion()",
        ),
        (
            "in_test_case",
            "class TestRate(unittest.TestCase):\n    def setUp(self):\n        patcher = patch('bank.rate', return_value=2)\n        patcher.start()\n        self.addCleanup(patcher.stop)\n    def test_method(self):\n        self.assertEqual(in_test_case(), 3)",
        ),
        (
            "by_rows",
            "@pytest.mark.parametrize('rate', [2, 5])\ndef test_rows(mocker, rate):\n    mocker.patch('bank.rate', return_value=rate)\n    assert by_rows() == rate + 1",
        ),
        (
            "varied",
            "def test_other(mocker):\n    mocker.patch('bank.rate', return_value=2)\n    assert varied() == 'other'",
        ),
        (
            "by_async_fixture",
            "@pytest.fixture\nasync def answer():\n    future = asyncio.get_running_loop().create_future()\n    asyncio.get_running_loop().call_soon(future.set_result, 2)\n    with patch('bank.rate', return_value=future):\n        yield future\nasync def test_awaited(answer):\n    assert await by_async_fixture() == 3",
        ),
    ];
    let (report, saved) = extend_with(&project, &replies);
    assert_each_ships(&report, &replies);
    assert_holds_all(
        &source_of(&report),
        &[
            "def fixed()",
            "@patch(",
            "class Fixed(Gateway)",
            "thread.join()",
            "with_wrong_value() == 3",
            "assert without_assertion() == 3",
            "def setUp",
            "parametrize",
            "return_value=4242",
            "yield future",
        ],
    );
    let correction = &saved["corrections"][0];
    assert_eq!(
        (&correction["expected"], &correction["actual"]),
        (&json!("99"), &json!("3"))
    );
}

#[test]
fn a_test_joins_its_class_as_it_was_written_and_its_tokens_are_counted_and_capped() {
    let old = "import os\nimport unittest\n\nimport shop\n\n\ndef setUpModule():\n    os.environ.pop(\"HOME\")\n\n\nclass FeeTests(unittest.TestCase):\n    def setUp(self):\n        self.limit = 50\n\n    def test_small_order(self):\n        self.assertEqual(shop.fee(10), 5)\n";
    let new = "    def test_order_of_50_is_free(self):\n        # The limit itself counts.\n        self.assertEqual(shop.fee(self.limit), 0)\n";
    let fee = "def fee(total):\n    if total >= 50:\n        return 0\n    return 5\n";
    let project = Project::changing(
        &[
            (".testdecision.yml", "placement: existing\nmax_tokens: 1380"),
            ("test_shop.py", old),
            ("shop.py", "def fee(total):\n    return 5\n"),
        ],
        &[("shop.py", fee)],
    );
    let reply = format!("```python\n# test_shop.py\nclass FeeTests(unittest.TestCase):\n{new}```");
    let (report, saved) = extend_with(&project, &[("fee", reply.leak())]);

    assert_eq!(report.files[0].path, "test_shop.py");
    assert_eq!(source_of(&report), format!("{old}\n{new}"));
    let tokens = &saved["tokens"];
    assert_eq!(
        (&tokens["prompt"], &tokens["reply"]),
        (&json!(900), &json!(100))
    );
    assert_holds_all(
        &report.notes.concat(),
        &["The model used ", "`max_tokens` allows a run 1380"],
    );
}

#[test]
fn each_django_query_starts_from_an_empty_test_database() {
    let settings = "INSTALLED_APPS = ['shop']\nDATABASES = {'default': {'ENGINE': 'django.db.backends.sqlite3', 'NAME': 'real.db'}}\n";
    let models = "from django.db import models\n\nclass Book(models.Model):\n    title = models.CharField(max_length=50)\n";
    let stock = "from shop.models import Book\n\n\
        def add(title: str) -> int:\n    Book.objects.create(title=title)\n    return Book.objects.count()\n\n\
        def first_title():\n    if Book.objects.count() == 2:\n        return Book.objects.first().title\n    return None\n";
    let project = Project::changing(
        &[
            ("requirements.txt", "django\npytest-django"),
            (
                "pytest.ini",
                "[pytest]\nDJANGO_SETTINGS_MODULE = shop.settings\n",
            ),
            ("shop/__init__.py", ""),
            ("shop/settings.py", settings),
            ("shop/models.py", models),
        ],
        &[("shop/stock.py", stock)],
    );
    let replies = [(
        "first_title",
        "@pytest.mark.django_db\ndef test_two():\n    for title in ('Emma', 'Dune'):\n        Book.objects.create(title=title)\n    assert first_title() == 'Emma'",
    )];
    let (report, _) = extend_with(&project, &replies);
    assert_each_ships(&report, &replies);
    assert_holds_all(
        &source_of(&report),
        &["@pytest.mark.django_db", "(db):\n    assert add(", ") == 1"],
    );
    assert_eq!(report.findings, []);
}

#[test]
fn search_uses_parametrised_and_async_fixtures() {
    let conftest = "import asyncio, pytest, shop\n\n\
        @pytest.fixture\ndef anyio_backend():\n    return 'asyncio'\n\n\
        @pytest.fixture(autouse=True)\nasync def loop():\n    shop.LOOP = asyncio.get_running_loop()\n    yield\n    shop.LOOP = None\n\n\
        @pytest.fixture(params=[1, 2])\ndef cart(request):\n    return shop.Cart(request.param)\n";
    let tests = "import pytest\n\n@pytest.mark.anyio\nasync def test_fits(cart):\n    assert await cart.fits(1) == 'fits'\n";
    let base = "import asyncio\nLOOP = None\n\nclass Cart:\n    def __init__(self, size):\n        self._size = size\n";
    let fits = "\n    async def fits(self, count: int):\n        assert asyncio.get_running_loop() is LOOP\n        if count > 100:\n            return 'too many'\n        return 'fits'\n";
    let report = Project::changing(
        &[
            ("requirements.txt", "anyio"),
            ("conftest.py", conftest),
            ("test_cart.py", tests),
            ("shop.py", base),
        ],
        &[("shop.py", &format!("{base}{fits}"))],
    )
    .search();
    assert_all_covered(&report);
    assert_holds_all(
        &source_of(&report),
        &["@pytest.mark.anyio", "await cart.fits("],
    );
    assert_eq!(report.findings, []);
}

#[test]
fn the_model_is_not_sent_to_a_test_file_that_cannot_be_imported() {
    let tests = "import shop\n\ndef test_fee():\n    assert shop.fee(1) == 5\n";
    let project = Project::changing(
        &[
            ("test_shop.py", &format!("import undeclared\n{tests}")),
            ("test_orders.py", tests),
            ("shop.py", "def fee(total):\n    return 5\n"),
        ],
        &[(
            "shop.py",
            "def fee(total):\n    if total >= 50:\n        return 0\n    return 5\n",
        )],
    );
    let server = ScriptedServer::start(|_| "NONE".into());
    stdout_of(project.run(&format!("extend --no-search --model {}", server.url)));

    let prompt = &server.prompts()[0];
    assert!(
        prompt.contains("Your tests go into test_orders.py"),
        "{prompt}"
    );
    assert!(!prompt.contains("undeclared"), "{prompt}");
}
