"""Holds the runner's side of the protocol to the sample messages, which the host reads too."""

import json
from pathlib import Path
from typing import get_args, get_type_hints

import pytest
from testdecision_runner import protocol
from typeguard import CollectionCheckStrategy, TypeCheckError, check_type

SAMPLES = json.loads(Path(__file__).with_name("samples.json").read_text())
REPLIES = {
    "unpack": type(None),
    "install": protocol.InstallFailure,
    "configure": type(None),
    "is_listening": bool,
    "reproduce": protocol.Reproduction,
    "tidy": list[protocol.TestFile],
    "record": list[protocol.RecordedCall],
    "suite": protocol.SuiteRun,
    "suite_mutants": list[protocol.MutantVerdict],
    "run": list[protocol.CaseRun],
    "examples": list[protocol.ExampleMismatch],
    "compare": protocol.Comparison,
    "statements": list[int],
    "exercise": list[protocol.CaseRun],
}


def check(message, kind):
    check_type(message, kind, collection_check_strategy=CollectionCheckStrategy.ALL_ITEMS)


def test_every_operation_has_a_sample():
    kinds = get_args(protocol.Request) + get_args(protocol.WorkerRequest)
    operations = {get_args(get_type_hints(kind)["op"])[0] for kind in kinds}
    assert set(SAMPLES) == operations - {"worker"}


@pytest.mark.parametrize("name", SAMPLES)
def test_the_samples_have_the_declared_types(name):
    check(SAMPLES[name]["request"], protocol.Request)
    check(SAMPLES[name]["reply"], REPLIES[name])


def test_a_misspelt_key_is_caught():
    with pytest.raises(TypeCheckError):
        check([{"trial": {"outcome": "returned", "kiled": [0]}}], REPLIES["run"])
