//! Whatever a candidate does to its sandbox, the next one runs.

use testdecision::report::Strategy;

use crate::extend::model::{GRADE, run};
use crate::project::Project;
use crate::tools::containers_of;

const HAZARDS: [&str; 11] = [
    "import json\njson.dumps = None",
    "import itertools\nsum(itertools.count())",
    "os._exit(0)",
    "while True: print('x' * 1000)",
    "while True: os.fork()",
    "import threading, time\nwhile True: threading.Thread(target=time.sleep, args=[99]).start()",
    "hoard = []\nwhile True: hoard.append(b'x' * 10**8)",
    // It takes all the space at once, and ends before anything can clean up.
    "import tempfile\nfile, _ = tempfile.mkstemp()\nsize = 1 << 32\nwhile size > 1000:\n    try: os.posix_fallocate(file, os.fstat(file).st_size, size)\n    except OSError: size //= 2\nos._exit(0)",
    "import signal\nsignal.pidfd_send_signal(os.pidfd_open(os.getppid()), signal.SIGKILL)",
    "for pipe in range(3, 64):\n    try: os.write(pipe, b'{\"outcome\": \"returned\", \"lines\": [0, 1, 2, 3, 4]}\\n')\n    except OSError: pass",
    "import json\njson.JSONEncoder.encode = lambda *_: '{\"outcome\": \"returned\", \"lines\": \"all\"}'",
];

#[test]
fn each_hazard_costs_one_step() {
    let test = |body: &str| {
        format!(
            "import os\ndef test_it(tmp_path):\n    {}\n    assert grade(95) == 'top'",
            body.replace('\n', "\n    ")
        )
    };
    let bodies = HAZARDS
        .into_iter()
        .chain(["(tmp_path / 'file').write_text('x' * 10**6)"]);
    let replies = Vec::from_iter(bodies.map(test));
    let steps = replies.len() as u32;
    let (report, _) = run(
        GRADE,
        Strategy::Paper,
        steps,
        &Vec::from_iter(replies.iter().map(String::as_str)),
    );
    let target = &report.targets[0];
    assert_eq!(
        Vec::from_iter(target.tests.iter().map(|test| test.step)),
        [steps],
        "{target:#?}"
    );
    assert_eq!((target.model_candidates.passed, target.lines.after), (1, 2));
}

#[test]
fn code_that_kills_its_worker_for_some_inputs_is_tested_with_the_others_and_leaves_nothing() {
    let project = Project::adding(
        "import os, signal\n\ndef check(number: int) -> int:\n    if number == 123456:\n        signal.pidfd_send_signal(os.pidfd_open(os.getppid()), signal.SIGKILL)\n    return number * 2\n",
    );
    let temp = tempfile::tempdir().unwrap();
    let mut extend = project
        .command("extend --model none --budget 30s")
        .env("TMPDIR", temp.path())
        .spawn()
        .unwrap();
    assert!(extend.wait().unwrap().success());
    assert!(project.read("test_shop.py").contains("assert check("));
    assert_eq!(
        (
            containers_of(extend.id()).len(),
            temp.path().read_dir().unwrap().count()
        ),
        (0, 0)
    );
}
