import pytest
from trl import GRPOConfig, SFTConfig

from testdecision_trainer import TrainerError, recipe, stages


@pytest.mark.parametrize("name", ["cpu", "gpu", "paper"])
def test_trl_takes_each_built_in_recipe(name):
    loaded = recipe.load(name, [])
    for stage in loaded.stages:
        settings = {**stages.settings_of(stage, loaded), "use_cpu": True}
        assert 0 < (SFTConfig if stage == "sft" else GRPOConfig)(**settings).learning_rate < 1e-3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_as_people_save_it(tmp_path, encoding):
    path = tmp_path / "mine.yaml"
    path.write_bytes("sft:\r\n\tlearning_rate: 1e-4\r\n".encode(encoding))
    loaded = recipe.load(str(path), ["sft.max_steps=3", "grpo=null"])
    assert loaded.stages == {"sft": {"learning_rate": 0.0001, "max_steps": 3}}


def test_a_mistake_is_named():
    with pytest.raises(TrainerError, match="'modle'"):
        recipe.load("cpu", ["modle=x"])
