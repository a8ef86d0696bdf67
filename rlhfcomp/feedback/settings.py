"""The `replay` section of a recipe, which `dataset` shares."""

from pydantic import Field

from rlhfcomp.config.settings import Settings


class ReplaySettings(Settings):
    rounds: int = Field(default=4, ge=1)
    """How many times new replies are sampled and judged."""
    replies_per_prompt: int = Field(default=4, ge=2, le=64)
    """How many replies to a prompt are compared with each other."""
    max_reply_tokens: int = Field(default=256, ge=1)
    """Under dataset feedback, longer replies are cut to this many tokens."""
    cache_tokens: int = Field(default=500_000, ge=1)
    """The most reply tokens kept for comparisons, at about 2 kB each. The oldest rounds go first."""
