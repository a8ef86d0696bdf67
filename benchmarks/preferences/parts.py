"""What each part of verdict-tr gives, on a model small enough for many runs."""

from typing import Any

PARTS: dict[str, dict[str, Any]] = {
    "the default": {},
    "no extra replies": {"verdict_tr.extra_replies": 0},
    "groups of four": {"replay.replies_per_prompt": 4},
    "no step tests": {"verdict_tr.test_steps": False},
    "no curvature": {"verdict_tr.curvature": False},
}
STORY_JUDGES = ("letter e", "outdoors", "one line of 90", "no quotes")
"""The base model all but meets the last, so it shows whether KL is spent for nothing."""
