"""The tasks that are timed: one for SmolLM2, and one for a story model."""

import random
import re
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path

from rlhfcomp.config.plugins import load_reference
from rlhfcomp.judges.function import RewardFunction

DEMO = Path(__file__).parents[2] / "recipes" / "demo"
HELD_OUT = 128
_GLAD_WORDS = re.compile(r"\b(happy|excited|fun|loved?|liked?|smiled?|pretty|play\w*|friends?)\b")


@dataclass(frozen=True)
class Task:
    name: str
    prompts: list[str]
    score: RewardFunction
    judge_calls: int
    max_new_tokens: int = 32
    temperature: float = 0.7

    def split(self, seed: int) -> tuple[list[str], list[str]]:
        shuffled = random.Random(seed).sample(self.prompts, len(self.prompts))
        return shuffled[HELD_OUT:], shuffled[:HELD_OUT]


def task_named(name: str) -> Task:
    if name == "demo":
        prompts = (DEMO / "prompts.txt").read_text().splitlines()
        return Task(name, prompts, _cheerfulness, judge_calls=512)
    return Task(name, story_openings(), glad_words, judge_calls=512)


def story_openings() -> list[str]:
    children = ["a girl named Lily", "a girl named Sue", "a girl named Mia", "a girl named Anna"]
    children += ["a boy named Tim", "a boy named Ben", "a boy named Tom", "a boy named Sam"]
    openings = ["Once upon a time, there was {} who", "One day, {}", "One morning, {}", "There was {} who"]
    deeds = ["went to the park", "found a box", "saw a big dog", "had a red ball", "looked at the sky"]
    deeds += ["ran to the pond", "opened the door", "made a cake", "met a cat", "sat under a tree"]
    return [f"{opening.format(child)} {deed}." for opening, child, deed in product(openings, children, deeds)]


def _cheerfulness(prompts: list[str], replies: list[str]) -> list[float]:
    return _demo_judge()(prompts, replies)


@cache
def _demo_judge() -> RewardFunction:
    return load_reference(f"{DEMO / 'rewards.py'}:score")


def glad_words(prompts: list[str], replies: list[str]) -> list[float]:
    return [len(_GLAD_WORDS.findall(reply)) for reply in replies]


def commas(prompts: list[str], replies: list[str]) -> list[float]:
    return [reply.count(",") for reply in replies]
