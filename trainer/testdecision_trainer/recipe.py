"""What to train and how, from a YAML file. All that it leaves out is as in the paper."""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import yaml

from . import TrainerError

Settings = dict[str, Any]
BUILT_IN = Path(__file__).parent / "recipes"


@dataclass(frozen=True)
class Recipe:
    model: str = "Qwen/Qwen2.5-Coder-7B-Instruct"
    seed: int = 0
    max_prompt_tokens: int = 4096
    """States with a longer prompt are left out. A stage can have a limit of its own."""
    prompt: str = "paper"
    """As for `testdecision dataset`. The evaluation asks in the same way."""
    reward: str = "lines"
    packages: list[str] = field(default_factory=list)
    """What the tasks import, besides numpy, pandas and sortedcontainers."""
    dataset: Settings = field(default_factory=dict)
    """Flags of `testdecision dataset`."""
    sft: Settings | None = None
    """Arguments of TRL's `SFTConfig`. Without any, there is no such stage."""
    grpo: Settings | None = field(default_factory=dict)
    """Arguments of TRL's `GRPOConfig`. With `null`, there is no such stage."""
    lora: Settings | None = None
    """Arguments of PEFT's `LoraConfig`. Without any, all weights are trained."""
    eval: Settings = field(default_factory=dict)
    """Flags of `testdecision eval`."""

    @property
    def stages(self) -> dict[str, Settings]:
        given = {"sft": self.sft, "grpo": self.grpo}
        return {name: settings for name, settings in given.items() if settings is not None}


def load(name: str, overrides: list[str]) -> Recipe:
    """`name` is a built-in recipe or a file, and each override is like `grpo.max_steps=10`."""
    known = sorted(path.stem for path in BUILT_IN.glob("*.yaml"))
    path = BUILT_IN / f"{name}.yaml" if name in known else Path(name)
    try:
        settings = yaml.safe_load(_text_of(path))
        for override in overrides:
            key, _, value = override.partition("=")
            section, _, inner = key.partition(".")
            value = yaml.safe_load(value)
            settings[section] = {**(settings.get(section) or {}), inner: value} if inner else value
        recipe = Recipe(**_with_numbers(settings))
    except (OSError, ValueError, yaml.YAMLError, TypeError, AttributeError) as error:
        keys = ", ".join(key.name for key in fields(Recipe))
        hint = f"name one of {', '.join(known)}, or a YAML file with the keys {keys}"
        raise TrainerError(f"cannot use the recipe {name}: {error}", hint, is_misuse=True) from None
    if not recipe.stages:
        raise TrainerError("the recipe trains nothing", "give it `sft` or `grpo`", is_misuse=True)
    return recipe


def _text_of(path: Path) -> str:
    """As editors save it: with a byte order mark, or with the tabs that YAML forbids."""
    content = path.read_bytes()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if is_utf16 else "utf-8-sig").expandtabs(2)


def _with_numbers(value: Any) -> Any:
    """PyYAML takes `1e-6` for text."""
    if isinstance(value, dict):
        return {key: _with_numbers(inner) for key, inner in value.items()}
    if isinstance(value, str) and re.fullmatch(r"\d+(\.\d+)?(e-?\d+)?", value):
        return int(value) if value.isdigit() else float(value)
    return value
