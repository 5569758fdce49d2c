use super::*;
use crate::sandbox::Base;

fn recipe(files: &[(&str, &str)]) -> Recipe {
    Project::of(files).1.recipe(&[], "").unwrap()
}

/// The arguments of each command before our own tools, with `?` before those that may fail.
fn installs(files: &[(&str, &str)]) -> Vec<String> {
    let mut steps = recipe(files).steps;
    steps.pop();
    let shown = |step: &InstallStep| {
        let mark = if step.is_required { "" } else { "? " };
        step.command.replace("uv pip install ", mark)
    };
    steps.iter().map(shown).collect()
}

#[test]
fn the_test_extra_comes_with_what_the_settings_and_the_tests_need() {
    let pyproject = "\u{feff}[build-system]\r\n[project.optional-dependencies]\r\ndev = ['six']\r\ntests = ['pytest']\r\n";
    let tests = "import mock, mystery\nimport yaml\n@pytest.mark.asyncio\nasync def test_a(tmp_path, mocker): ...";
    assert_eq!(
        installs(&[
            ("pyproject.toml", pyproject),
            ("tox.ini", "[pytest]\naddopts = -n auto --cov"),
            ("test_a.py", tests)
        ]),
        [
            "--editable '.[tests]'",
            "? mock pytest-asyncio pytest-cov pytest-mock pytest-xdist pyyaml"
        ]
    );
}

#[test]
fn an_extra_and_a_group_of_one_name_are_both_installed() {
    let pyproject = "[project]\nname = 'shop'\noptional-dependencies = { test = ['pytest'], fast = [] }\n\
        [dependency-groups]\ntest = ['shop[fast]', { include-group = 'base' }]\nbase = ['six']";
    assert_eq!(
        installs(&[("pyproject.toml", pyproject)]),
        ["--editable '.[fast,test]'", "six"]
    );
}

#[test]
fn linters_and_documentation_tools_are_left_out() {
    let pyproject = "[project]\n[dependency-groups]\ndev = ['pytest<9', 'Sphinx', 'sphinxcontrib-a', 'ruff', 'typeguard']";
    assert_eq!(
        installs(&[("pyproject.toml", pyproject)]),
        ["--editable .", "? 'pytest<9' typeguard"]
    );
}

#[test]
fn a_poetry_application_gets_its_dependencies_at_their_locked_versions() {
    let pyproject = "[tool.poetry]\npackage-mode = false\n[tool.poetry.dependencies]\npython = '~3.10'\nsix = '^1.15'\n\
        big = { version = '*', optional = true }\n[tool.poetry.group.test.dependencies]\npytest = '*'";
    let files = [
        ("pyproject.toml", pyproject),
        (
            "poetry.lock",
            "[[package]]\nname = 'Six'\nversion = '1.15.0'",
        ),
    ];
    assert_eq!(installs(&files), ["'six>=1.15,<2'", "pytest"]);
    assert_eq!(recipe(&files).locked, ["six==1.15.0"]);
    assert_eq!(recipe(&files).base, Base::Python(vec!["3.10".into()]));
}

#[test]
fn setuptools_files_are_read_without_being_run() {
    let script = "BASE = ['six']\nsetup(python_requires='>=3.13', tests_require=BASE + ['toolz'], extras_require={'testing': []})";
    assert_eq!(
        installs(&[("setup.py", script)]),
        ["--editable '.[testing]'", "six toolz"]
    );
    assert_eq!(
        recipe(&[("setup.py", script)]).base,
        Base::Python(vec!["3.13".into(), "3.14".into()])
    );
    let settings = "[options]\ntests_require =\n\tsix; python_version > '3'\n[options.extras_require]\ntest =\n\tpytest";
    assert_eq!(
        installs(&[("setup.py", ""), ("setup.cfg", settings)]),
        ["--editable '.[test]'", r"'six; python_version > '\''3'\'''"]
    );
}

#[test]
fn tox_gives_the_newest_released_environment() {
    let tox = "[tox]\nenvlist =\n  py{39, 312}-web{1,2}\n  py312-webmain, lint\n[testenv]\ndeps =\n  web1: web<2\n  \
        web{2,3}: web>=2\n  webmain: https://host/web.zip\n  !webmain: plugin\n  -r{toxinidir}/more/a.txt\n  {[base]deps}";
    assert_eq!(
        installs(&[
            ("tox.ini", tox),
            ("more/a.txt", "-r b.txt"),
            ("more/b.txt", "six==1.0 \\\n  --hash=sha256:1")
        ]),
        ["? 'web>=2' plugin 'six==1.0'"]
    );
}

#[test]
fn ci_gives_what_its_test_job_installs() {
    let workflow = "jobs:\n  docs:\n    steps:\n      - run: pip install other pytest\n  test:\n    steps:\n      - run: |\n          \
        pip install -U pip -e '.[fast]' \\\n            toolz web==${{ matrix.web }} --only-binary six\n      - run: pytest";
    assert_eq!(
        installs(&[
            (".github/workflows/ci.yml", workflow),
            (
                "pyproject.toml",
                "[project.optional-dependencies]\nfast = []"
            )
        ]),
        ["--editable '.[fast]'", "? toolz"]
    );
}

#[test]
fn a_python_that_the_sandbox_lacks_is_refused_and_a_pinned_one_preferred() {
    let base = |files: &[(&str, &str)]| Project::of(files).1.base();
    let error = base(&[("pyproject.toml", "project.requires-python = '<3.9'")]).unwrap_err();
    assert!(error.to_string().contains("needs Python `<3.9`"), "{error}");
    let Base::Python(versions) = base(&[(".python-version", "3.10.4\n")]).unwrap() else {
        panic!("no image was named");
    };
    assert_eq!(versions[..2], ["3.10", "3.12"]);
}

#[test]
fn a_file_name_stays_one_shell_word() {
    assert_eq!(
        installs(&[("requirements-test'; x '.txt", "")]),
        [r"--requirement 'requirements-test'\''; x '\''.txt'"]
    );
}

#[test]
fn the_key_follows_dependencies_and_scope_but_not_source() {
    let key =
        |requirement, source| recipe(&[("requirements.txt", requirement), ("a.py", source)]).key;
    assert_eq!(key("six", "x = 1"), key("six", "x = 2"));
    assert_ne!(key("six", ""), key("attrs", ""));
    let (_folder, project) = Project::of(&[]);
    assert_ne!(
        project.recipe(&[], "a").unwrap().key,
        project.recipe(&[], "b").unwrap().key
    );
}

#[test]
fn a_variable_in_a_requirement_stays_text() {
    let pyproject =
        "[dependency-groups]\ntest = ['pytest', 'core @ https://host.example/${PATH}/core.zip']";
    let commands = installs(&[("pyproject.toml", pyproject)]).concat();
    assert!(
        !commands.contains(&std::env::var("PATH").unwrap()),
        "{commands}"
    );
}
