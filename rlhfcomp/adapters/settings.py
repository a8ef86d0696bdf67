"""The `adapter` section of a recipe, for each kind. It stands apart from the builders so that it needs no torch."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from rlhfcomp.config.plugins import Reference
from rlhfcomp.config.settings import Location, Settings

Dimension = Annotated[int, Field(ge=1, le=4096, description="How many numbers are tuned.")]


class AdapterSettings(Settings):
    start: Location | None = None
    """A PEFT LoRA folder to tune on top of. KL and wins are measured from it, and the export includes it."""
    whiten: bool = True
    """Scale θ so that distance is KL. Switch it off only for an ablation."""
    kind: str
    builder: ClassVar[str]
    """MODULE:NAME of the kind's `AdapterBuilder`."""

    @property
    def known_rank(self) -> int:
        """The least that the LoRA's rank will be, as far as the settings tell."""
        return getattr(self, "gates", getattr(self, "rank", 1))


class LearnedSettings(AdapterSettings):
    builder = "rlhfcomp.adapters.learned:LearnedBuilder"
    kind: Literal["learned"] = "learned"
    """A LoRA on several blocks, whose directions come from the verdicts. The default, unless the recipe names a method
    other than verdict-tr, duel feedback, or a key of steer."""
    layers: list[int] | None = Field(default=None, min_length=1)
    """The blocks to change, counted from 0; -1 is the last. Left out, five from the middle block up."""
    gates: int = Field(default=16, ge=1, le=16)
    """The LoRA's rank: how many features of the context each block responds to."""
    backward: bool = True
    """False tunes the last block alone, with forward passes only. So does a model that allows no backward pass."""
    dim: int = Field(default=16, ge=1, le=256)
    """For a method other than verdict-tr: how many of the learned directions it tunes."""


class SteerSettings(AdapterSettings):
    builder = "rlhfcomp.adapters.steer:SteerBuilder"
    kind: Literal["steer"] = "steer"
    """Add a vector to the output of a block's MLP. The fastest."""
    dim: Dimension = 64
    layers: list[int] = Field(default=[-1], min_length=1)
    """The blocks to change, counted from 0; -1 is the last."""
    gates: int = Field(default=1, ge=1, le=16)
    """With 1, the vector is the same for every prompt. With more, it follows the main differences between prompts."""


class TinyLoraSettings(AdapterSettings):
    builder = "rlhfcomp.adapters.tinylora:TinyLoraBuilder"
    kind: Literal["tinylora"]
    """Remix the top singular directions of every linear layer in the chosen blocks."""
    dim: Dimension = 64
    layers: list[int] = Field(default=[-1], min_length=1)
    """The blocks to change, counted from 0; -1 is the last."""
    rank: int = Field(default=8, ge=1)
    """How many singular directions of each layer."""


class MixSettings(AdapterSettings):
    builder = "rlhfcomp.adapters.mix:MixBuilder"
    kind: Literal["mix"]
    """Weigh LoRA adapters that you already have."""
    adapters: list[Location] = Field(min_length=1)
    """Their folders."""


class CustomSettings(AdapterSettings):
    builder = "rlhfcomp.adapters.custom:CustomBuilder"
    kind: Literal["custom"]
    """Your own directions."""
    factory: Reference
    """FILE.py:NAME of a function (model, **options) -> {layer name: (down, up)}."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Keyword arguments for the factory."""
