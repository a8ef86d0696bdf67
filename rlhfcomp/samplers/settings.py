"""The `sampler` section of a recipe. This file needs no torch."""

from typing import Literal

from rlhfcomp.config.settings import Settings


class InProcessSettings(Settings):
    kind: Literal["in_process"] = "in_process"
    """The model in this process writes the replies."""


SamplerSettings = InProcessSettings
