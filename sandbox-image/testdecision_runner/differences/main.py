"""Answers the host's request to compare the two commits."""

from __future__ import annotations

import time
from contextlib import closing, suppress

from .. import places
from ..layout import Layout
from ..protocol import Comparison, ComparisonJob, Difference
from . import seeds
from .causes import Blame, Cause, causes, is_natural, is_private
from .changes import Changes
from .commits import Commits
from .programs import definition_of, parts, words
from .reproducers import Reproducer, Verifier
from .search import Search, Witness
from .shrinking import is_steady, shrunk

# The shares of the time by which each stage ends. The rest is for shrinking and reproducing.
READING, STARTING, SEARCHING = 0.15, 0.4, 0.85
# On top of that, for the edited tests that the start had no time for.
TELLING = 0.3
# On a slow machine, the first batches of edits may overrun the time to this multiple of it,
# but by no more than so many seconds.
LATEST, MAX_OVERRUN = 3, 45
# The calls that the host already suspects are owed an answer, however late it is.
SECONDS_FOR_SUSPECTS = 30
# A difference that nothing explains will be read, so its reproducer has to be short.
SECONDS_FOR_SHRINKING = 5
NEIGHBOURS = 120
MAX_DIFFERENCES = 12
MAX_FOR_A_FUNCTION = 3
MAX_LATE, MAX_LATE_TRIES = 3, 5
TRIES_FOR_A_CAUSE = 3


def compare(job: ComparisonJob) -> Comparison:
    layout = Layout(**job["layout"])
    homes = [layout.home(places.BASE), layout.home(places.HEAD)]
    changes = Changes(job["sources"], homes, job["wanted"])
    older, newer = seeds.edited_tests(job["changed_tests"], homes, changes)
    documented = seeds.documented(job, homes[1], changes)
    if not changes.hunks or not (job["tests"] or job["suspects"] or older or documented):
        return {"differences": [], "outdated_tests": [], "programs": 0}

    def by(share: float) -> float:
        """Starting the two workers comes on top of the time."""
        return started + share * job["seconds"]

    suspects = list(seeds.suspected(job["suspects"]))
    with closing(Commits(layout, job["test_folder"], changes, job["test_files"])) as commits:
        tests, older = seeds.chosen_tests(job, older, newer)
        commits.start([older, tests])
        started = time.monotonic()
        search = Search(commits, changes, job["seed"])
        search.start_from(suspects, time.monotonic() + SECONDS_FOR_SUSPECTS)
        old, new = commits.flatten(NEIGHBOURS, READING * job["seconds"])
        old, edited = old[: seeds.MAX_EDITED_TESTS], {*map(definition_of, older + newer)}
        programs = seeds.in_order(new[: len(tests)], old, documented, new[len(tests) :])
        search.start_from(programs, max(by(STARTING), time.monotonic() + job["seconds"] / 4))
        search.run([*suspects, *programs], by(SEARCHING), min(by(LATEST), by(1) + MAX_OVERRUN))
        # These tell what is meant, and without them an intended change would cause concern.
        telling = [each for each in programs if definition_of(each.origin) in edited]
        search.start_from(telling, time.monotonic() + TELLING * job["seconds"], is_late=True)

        blame = Blame(search, changes)
        found = causes(search, changes, blame, edited, job["failing_tests"])
        verifier = Verifier(layout, job["test_folder"])
        differences = _reproduced(found, commits, changes, blame, verifier, by(1))
        own = {part.source for each in old for part in parts(each)}
        outdated = {
            each.program.origin.partition("[")[0]
            for each in search.witnesses
            if each.program.source in own and not each.contrast.is_incidental()
        }
        return {
            "differences": differences,
            "outdated_tests": sorted(outdated),
            "programs": commits.count,
        }


def _reproduced(
    found: list[Cause],
    commits: Commits,
    changes: Changes,
    blame: Blame,
    verifier: Verifier,
    deadline: float,
) -> list[Difference]:
    differences: list[Difference] = []
    functions: list[tuple[int, str]] = []
    tried = 0
    for position, cause in enumerate(found):
        function = cause.hunk.file, cause.hunk.function
        is_late = time.monotonic() > deadline
        first = cause.witnesses[0]
        is_minor = first.contrast.is_incidental()
        # The host may yet explain those before it, by the description.
        leeway = 2 if is_natural(first) and not is_minor and not cause.explanation else 1
        has_enough = len(differences) >= leeway * MAX_LATE or tried >= leeway * MAX_LATE_TRIES
        if len(differences) == MAX_DIFFERENCES or (is_late and has_enough):
            break
        if functions.count(function) >= (1 if is_minor else MAX_FOR_A_FUNCTION):
            continue
        tried += 1
        share = (deadline - time.monotonic()) / min(len(found) - position, 4)
        if not cause.explanation and not is_minor:
            share = max(share, SECONDS_FOR_SHRINKING)
        # An edit may have left code that Python's parser takes, but not inside a function.
        with suppress(SyntaxError):
            if difference := _difference(cause, commits, changes, blame, verifier, share):
                differences.append(difference)
                functions.append(function)
    return differences


def _difference(
    cause: Cause,
    commits: Commits,
    changes: Changes,
    blame: Blame,
    verifier: Verifier,
    seconds: float,
) -> Difference | None:
    deadline = time.monotonic() + seconds
    for witness in cause.witnesses[:TRIES_FOR_A_CAUSE]:
        if not is_steady(commits, witness.program, witness):
            continue
        least = shrunk(commits, witness, deadline)
        if not least.places:
            # It shows without any changed line, and so comes from code that is not watched.
            return None
        program, contrast = least.program, least.contrast
        reproducer = Reproducer(program, contrast)
        verified = verifier.verified(reproducer)
        if verified is None:
            if time.monotonic() > deadline:
                break
            continue
        cause = blame.cleared(cause, least)
        hunk, (before, after) = cause.hunk, contrast.shown()
        gone = words(" ".join(hunk.removed)) - words(" ".join(hunk.added.values()))
        return {
            "path": changes.files[hunk.file]["new"] or "",
            "name": hunk.function.removesuffix(".setter"),
            "line": cause.line,
            "lines": _lines(cause, witness, changes),
            "kind": contrast.kind,
            "set_up": reproducer.set_up(),
            "expression": reproducer.subject,
            "before": before,
            "after": after,
            "error": contrast.error["message"] if contrast.error else "",
            "origin": program.origin,
            "is_natural": is_natural(witness) and not is_private(program),
            "explanation": cause.explanation,
            "terms": sorted(gone | words(f"{hunk.added.get(cause.line, '')} {hunk.conditions}")),
            "documentation": changes.added_documentation(hunk),
            "reproducer": verified[0],
            "reproducer_path": verified[1],
        }
    return None


def _lines(cause: Cause, chosen: Witness, changes: Changes) -> list[int]:
    """Those that its witnesses run, but for new branches, where they may show something else."""
    others = {place for each in cause.witnesses for place in each.path} - chosen.path
    others = {n for n in others if n not in changes.hunks or not changes.is_new_case(n)}
    return sorted(line for file, line in others | chosen.path if file == cause.hunk.file)
