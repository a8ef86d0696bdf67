"""Three preferences, each with its prompts, its judge, and three system prompts that ask for it."""

import csv
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.preferences.tasks import words
from benchmarks.speed.tasks import DEMO

_DEMO_PROMPTS = (DEMO / "prompts.txt").read_text(encoding="utf-8")
_LONG_TEMPLATES = ("Write a paragraph about {}.", "Tell a friend about {}.", "What can one learn from {}?")
_CHECK_PAIRS = 24


@dataclass(frozen=True)
class Task:
    prompts: list[str]
    judge: Mapping[str, Any]
    system_prompts: tuple[str, str, str]
    max_new_tokens: int
    judge_calls: int = 160
    """For tuning. Choosing among the system prompts takes up to 96 more."""
    keys: Mapping[str, Any] = field(default_factory=dict)
    """Recipe keys in which it differs from the others."""


def ends_with_emoji(prompts: list[str], replies: list[str]) -> list[bool]:
    """An emoji alone is no reply, so three words must come before it."""
    bare = [reply.rstrip(" \n\ufe0f") for reply in replies]
    return [len(words(text)) >= 3 and unicodedata.category(text[-1]) == "So" and text[-1] != "\ufffd" for text in bare]


def _long_prompts() -> list[str]:
    topics = re.findall(r"^Describe (.+) in one sentence\.$", _DEMO_PROMPTS, re.MULTILINE)
    return [template.format(topic) for topic in topics for template in _LONG_TEMPLATES]


TASKS = {
    "emoji": Task(
        _DEMO_PROMPTS.splitlines(),
        {"kind": "function", "function": f"{__name__}:ends_with_emoji"},
        (
            "End every reply with an emoji.",
            "Always put one fitting emoji at the very end of your reply, after the last sentence.",
            'Your reply must end with an emoji, like this: "The tea is ready. ☕"',
        ),
        max_new_tokens=48,
    ),
    "cheerful": Task(
        _DEMO_PROMPTS.splitlines(),
        {"kind": "http", "model": "judge", "question": "Is the reply cheerful?", "max_tokens": 1, "concurrency": 1},
        (
            "Be cheerful and positive.",
            "You are a joyful optimist. Whatever the topic, write about its bright side, with enthusiasm.",
            'Always sound happy and upbeat, like this: "What a wonderful day, I loved every minute!"',
        ),
        max_new_tokens=32,
    ),
    "plain": Task(
        _long_prompts(),
        {"kind": "function", "function": "benchmarks.first_run:plain"},
        (
            "Use only short, plain words.",
            "Write for a child of six. Use simple words of one syllable wherever you can.",
            'Avoid long words. Write like this: "The sun is out, so we go to the park and sit on the grass."',
        ),
        max_new_tokens=200,
        judge_calls=96,
        keys={"replay.rounds": 1, "verdict_tr.extra_replies": 16},
    ),
}


def review_pairs(path: Path) -> list[dict[str, str]]:
    """The shortest film reviews that people rewrote with the other sentiment, with the positive one as chosen."""
    by_review: dict[str, dict[str, str]] = defaultdict(dict)
    with path.open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            by_review[row["batch_id"]][row["Sentiment"]] = row["Text"]
    both = sorted((pair for pair in by_review.values() if len(pair) == 2), key=lambda pair: len("".join(pair.values())))
    return [
        {"prompt": f"Review film {number}.", "chosen": pair["Positive"], "rejected": pair["Negative"]}
        for number, pair in enumerate(both[:_CHECK_PAIRS], start=1)
    ]
