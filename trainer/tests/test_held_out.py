import json

from testdecision_trainer import held_out


def test_only_the_lines_that_the_projects_tests_miss_count(tmp_path):
    state = {"project": "shop", "target": "cart.py::total"}
    (tmp_path / "test.jsonl").write_text(json.dumps({"state": state}))
    target = {
        "path": "cart.py",
        "line": 3,
        "model_candidates": {"proposed": 4, "passed": 3},
        "lines": {"total": 10, "before": 6, "after": 9},
        "tests": [{"gain": {"lines": 2}}, {"gain": {"lines": 1}}],
    }
    (tmp_path / "shop.json").write_text(json.dumps({"targets": [target]}))
    assert held_out.results(tmp_path, {"shop": "unused"}, {}, tmp_path) == [
        {"task_id": "shop/cart.py:3", "execution": 75, "line_at_k": [50, 75]}
    ]
