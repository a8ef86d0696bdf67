"""The keys that say how a model is held, and the `generation` section of a recipe."""

from typing import Literal

from pydantic import Field

from rlhfcomp.config.settings import Settings

DtypeName = Literal["auto", "float32", "bfloat16", "float16"]


class GenerationSettings(Settings):
    max_new_tokens: int = Field(default=32, ge=1)
    """The longest reply, in tokens."""
    temperature: float = Field(default=0.8, gt=0)
    """Replies are sampled, and KL is measured, at this temperature."""
    chat_template: bool = True
    """False makes a chat model continue the prompt as plain text."""
    system_prompt: str | None = None
    """A system message for the prompts that have none."""
    batch_tokens: int = Field(default=8192, ge=1)
    """The most tokens in a batch, prompts and padding included. Raise it on a GPU."""
