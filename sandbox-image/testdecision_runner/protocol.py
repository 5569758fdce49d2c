"""The messages between the host and the runner. `src/sandbox/` says what each field means.

JSON has no tuples, so a pair is a list.
"""

from __future__ import annotations

from typing import Literal, TypedDict, Union

Arc = list[int]
Role = Literal["main", "twin", "base"]


class TestFile(TypedDict):
    path: str
    content: str


class Span(TypedDict):
    path: str
    first: int
    last: int


class LayoutSpec(TypedDict):
    folder: str
    roots: list[str]
    variables: dict[str, str]


class InstallStep(TypedDict):
    command: str
    fallbacks: list[str]
    is_required: bool


class InstallJob(TypedDict):
    python: str
    folder: str
    steps: list[InstallStep]
    locked: list[str]
    version: str
    variables: dict[str, str]
    seconds: int


class InstallFailure(TypedDict):
    command: str
    output: str


class RelayAnswer(TypedDict):
    status: int
    content_type: str
    body: str


class FocusSpec(TypedDict):
    id: int
    module: str
    path: str
    test_folder: str
    name: str
    first_line: int
    def_line: int
    last_line: int
    source: str
    instrumented: str
    mutants: list[list[int | str]]
    lines: list[int]
    branches: list[Arc]


class FocusChoice(TypedDict):
    id: int
    test_folder: str
    spec: FocusSpec | None


class ObserveSpec(TypedDict):
    watch: list[str]
    unstable: list[str]
    returns_value: bool
    is_variant: bool


Permission = Literal["process", "loopback", "tracer"]


class CaseSpec(TypedDict):
    source: str
    names: list[str]
    observe: ObserveSpec | None
    allowed: list[Permission]
    is_contained: bool


class RunPlan(TypedDict):
    repeats: int
    mutants: list[list[int]]
    spans: list[Span]
    compare: bool
    isolate: bool
    shift_clock: bool
    explain: bool
    max_steps: int
    seconds_each: float
    mutant_seconds: float
    seconds: float


class RaisedError(TypedDict):
    kind: str
    message: str
    line: int | None


class CheckSpec(TypedDict):
    subject: str
    relation: Literal["equals", "is", "instance"]
    expected: str


Consumption = Literal["plain", "await", "list", "first", "async_list", "enter"]


class Observed(TypedDict):
    checks: list[CheckSpec]
    raises: str | None
    message: str
    warns: str | None
    printed: str
    imports: list[list[str]]
    consumption: Consumption
    unstable: list[str]


class _TrialOutcome(TypedDict):
    outcome: Literal["returned", "raised", "crashed", "failed", "stopped", "refused", "unrun"]


StopReason = Literal["time", "memory", "output"]


class Trial(_TrialOutcome, total=False):
    reason: StopReason
    lines: list[int]
    branches: list[int]
    comparisons: list[list[float | str]]
    error: RaisedError
    observation: Observed
    killed: list[int]
    slow_mutants: list[int]


Phase = Literal["collect", "setup", "call", "teardown"]


class Frame(TypedDict):
    path: str | None
    line: int
    source: str


class Failure(TypedDict):
    phase: Phase
    kind: str
    message: str
    frames: list[Frame]
    output: str


Misconduct = Literal[
    "starts_process", "uses_network", "writes_outside", "writes_working_folder", "touches_tracer"
]
Refusal = Union[
    Misconduct, Literal["changes_state", "fails_when_repeated", "unstable", "unwritable"]
]


class Recorded(TypedDict):
    site: int
    value: str | None
    imports: list[list[str]]


class _CaseTrial(TypedDict):
    trial: Trial


class CaseRun(_CaseTrial, total=False):
    failure: Failure
    refusal: Refusal
    recorded: list[Recorded]
    reached: list[list[int]]


class ExampleMismatch(TypedDict):
    source: str
    expected: str
    got: str


class SuiteJob(TypedDict):
    paths: list[str]
    left_out: list[str]
    new_files: list[TestFile]
    hash_seed: int
    measure: list[Span]
    seconds: float
    seconds_each: float | None
    may_give_up: bool


class SuiteTask(SuiteJob):
    """What the supervisor hands on. `old_tests` were in `new_files` before those were edited."""

    old_tests: list[str]


class TestRun(TypedDict):
    id: str
    result: Literal["passed", "failed", "skipped", "uncollected"]
    seconds: float
    cause: str


class SpanCoverage(TypedDict):
    covered_lines: list[int]
    missing_lines: list[int]
    covered_branches: list[Arc]
    missing_branches: list[Arc]
    reached_by: list[list[int | list[str]]]
    arcs_by_test: dict[str, list[Arc]]


class SuiteEvent(TypedDict, total=False):
    """From a run of pytest to the supervisor."""

    collected: list[str]
    test: TestRun
    coverage: list[SpanCoverage | None]


class SuiteRun(TypedDict):
    tests: list[TestRun]
    unfinished: list[str]
    coverage: list[SpanCoverage | None] | None
    dirtied: list[str]
    exit_code: int | None
    output: str


class RecordingJob(TypedDict):
    paths: list[str]
    tests: list[str]
    sources: list[str]
    spans: list[Span]
    budget: float
    seconds: float


class RecordedCall(TypedDict):
    target: int
    source: str


class ReachingTest(TypedDict):
    id: str
    seconds: float
    lines: list[int]


class MutantTarget(TypedDict):
    focus: FocusSpec
    mutants: list[list[int]]
    tests: list[ReachingTest]


class MutantJob(TypedDict):
    paths: list[str]
    targets: list[MutantTarget]
    budget: float
    seconds: float


class MutantVerdict(TypedDict):
    focus: int
    mutant: int
    is_killed: bool


class ChangedSource(TypedDict):
    old: str | None
    new: str | None
    module: str


class Suspect(TypedDict):
    name: str
    source: str
    fixtures: list[str]
    is_natural: bool


class ComparisonJob(TypedDict):
    layout: LayoutSpec
    test_folder: str
    sources: list[ChangedSource]
    wanted: list[Span]
    test_files: list[str]
    changed_tests: list[ChangedSource]
    tests: list[str]
    failing_tests: list[str]
    documents: list[str]
    suspects: list[Suspect]
    seed: int
    seconds: float


DifferenceKind = Literal[
    "now_raises", "value", "no_longer_raises", "other_error", "state", "order", "output", "warning"
]
Explanation = Literal["test", "failing_test", "code"]


class Difference(TypedDict):
    path: str
    name: str
    line: int
    lines: list[int]
    kind: DifferenceKind
    set_up: list[str]
    expression: str
    before: str
    after: str
    error: str
    origin: str
    is_natural: bool
    explanation: Explanation | None
    terms: list[str]
    documentation: str
    reproducer: str
    reproducer_path: str | None


class Comparison(TypedDict):
    differences: list[Difference]
    outdated_tests: list[str]
    programs: int


class Compare(TypedDict):
    op: Literal["compare"]
    job: ComparisonJob


class Run(TypedDict):
    op: Literal["run"]
    cases: list[CaseSpec]
    plan: RunPlan


class Examples(TypedDict):
    op: Literal["examples"]
    docstring: str


class Statements(TypedDict):
    op: Literal["statements"]
    module: str


class Exercise(TypedDict):
    op: Literal["exercise"]
    module: str
    spec: FocusSpec
    cases: list[CaseSpec]
    plan: RunPlan


class SetFocus(TypedDict):
    """From the supervisor to a worker."""

    op: Literal["focus"]
    spec: FocusSpec


WorkerRequest = Union[Run, Examples, Statements, Exercise, Compare]


class Unpack(TypedDict):
    op: Literal["unpack"]
    tree: Literal["project", "base"]
    archive: str


class Install(TypedDict):
    op: Literal["install"]
    job: InstallJob


class Configure(TypedDict):
    op: Literal["configure"]
    layout: LayoutSpec


class IsListening(TypedDict):
    op: Literal["is_listening"]
    ports: list[int]


class Reproduce(TypedDict):
    op: Literal["reproduce"]
    tree: Literal["project", "base"]
    source: str
    path: str | None


class Reproduction(TypedDict):
    exit_code: int | None
    output: str


class Tidy(TypedDict):
    op: Literal["tidy"]
    files: list[TestFile]
    style: list[str]
    only_imports: bool


class Record(TypedDict):
    op: Literal["record"]
    job: RecordingJob


class Suite(TypedDict):
    op: Literal["suite"]
    job: SuiteJob
    old_tests: list[str]


class SuiteMutants(TypedDict):
    op: Literal["suite_mutants"]
    job: MutantJob


class AskWorker(TypedDict):
    op: Literal["worker"]
    role: Role
    focus: FocusChoice | None
    request: WorkerRequest
    seconds: float


Request = Union[
    Unpack, Install, Configure, IsListening, Reproduce, Tidy, Record, Suite, SuiteMutants, AskWorker
]
