"""The `judge` section of a recipe, for each kind of judge."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, ValidationInfo, field_validator

from rlhfcomp.config.settings import Location, Settings, locate


class FunctionSettings(Settings):
    kind: Literal["function"]
    """A Python function scores the replies."""
    function: str
    """FILE.py:NAME or MODULE:NAME of score(prompts, replies) -> list[float]. Higher is better."""

    @field_validator("function")
    @classmethod
    def _locate_file(cls, value: str, info: ValidationInfo) -> str:
        source, _, name = value.rpartition(":")
        if not source or not name.isidentifier():
            raise ValueError(f"write '{value}' as FILE.py:NAME, such as rewards.py:score.")
        return f"{locate(source, info)}:{name}" if Path(source).suffix == ".py" else value


class RewardModelSettings(Settings):
    kind: Literal["reward_model"]
    """A sequence-classification model scores the replies."""
    model: Location
    """A hub id or a folder."""
    label: str | None = None
    """Of a head with several labels, the good one. Needed unless the names make it plain."""
    include_prompt: bool = True
    """False shows the model the reply alone."""


JudgeSettings = Annotated[FunctionSettings | RewardModelSettings, Field(discriminator="kind")]
