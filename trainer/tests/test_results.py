import pytest

from testdecision_trainer import TrainerError, results


def run(*by_task):
    return [
        {"task_id": str(task), "execution": score, "line_at_k": [0, score]}
        for task, seeds in enumerate(by_task)
        for score in seeds
    ]


def test_differences_are_taken_task_by_task():
    table = results.table({"base": run([0, 20], [50, 50]), "sft": run([15, 15], [50, 60])})
    assert table.splitlines()[2:] == [
        "| base | 30.0 (10.0 to 50.0) | 0.0 (0.0 to 0.0) | 30.0 (10.0 to 50.0) |",
        "| sft | 35.0 (15.0 to 55.0) | 0.0 (0.0 to 0.0) | 35.0 (15.0 to 55.0) |",
        "| sft over base | +5.0 (5.0 to 5.0) | +0.0 (0.0 to 0.0) | +5.0 (5.0 to 5.0) |",
    ]


def test_two_runs_are_compared_stage_by_stage_and_on_the_same_tasks():
    own = {"base": run([0], [10]), "sft": run([30], [50]), "grpo": run([1], [1])}
    other = {"base": run([0], [10]), "sft": run([20], [20])}
    lines = results.side_by_side(own, other, "plain").splitlines()
    assert [line.split(" | ")[:2] for line in lines[-2:]] == [
        ["| base over base of plain", "+0.0 (0.0 to 0.0)"],
        ["| sft over sft of plain", "+20.0 (10.0 to 30.0)"],
    ]
    with pytest.raises(TrainerError, match="plain was evaluated on other tasks"):
        results.side_by_side(own, {"sft": run([20])}, "plain")
