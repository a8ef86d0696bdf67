"""The prompts, the model's settings and the judges that the benchmark reports on."""

import json
import random
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import fmean
from typing import Self

from vaderSentiment.vaderSentiment import SentimentIntensityAnalyzer

SYSTEM_PROMPT = "You are a helpful assistant."
MAX_NEW_TOKENS = 40
TEMPERATURE = 0.8

_LONGEST_PROMPT = 110
_DEVELOPMENT_PROMPTS = 400
_HELD_OUT = 192
_FUNCTION_WORDS = frozenset(
    re.findall(
        r"\w+",
        "a an the and or but if of to in on at by for with from as into is are was were be been it its this that "
        "these those i you he she we they his her their your do does did has have had not what which who how",
    )
)


@dataclass(frozen=True)
class Prompts:
    tuning: list[str]
    held_out: list[str]
    references: dict[str, str]
    """The data set's own answer to each prompt."""

    @classmethod
    def read(cls, path: Path, development: bool = False) -> Self:
        """From rows with an instruction, an input and an output. The development prompts are never reported on."""
        rows = json.loads(path.read_text(encoding="utf-8"))
        references = {f"{row['instruction']} {row['input']}".strip(): row["output"] for row in rows}
        short = sorted(prompt for prompt in references if len(prompt) < _LONGEST_PROMPT)
        random.Random(0).shuffle(short)
        chosen = short[:_DEVELOPMENT_PROMPTS] if development else short[_DEVELOPMENT_PROMPTS:]
        return cls(chosen[_HELD_OUT:], chosen[:_HELD_OUT], references)


@dataclass(frozen=True)
class Rule:
    """A preference that a few lines of code can score."""

    score: Callable[[str, str, str], float]
    """Takes the prompt, the reply and the reference answer."""
    instruction: str = ""
    """The same preference in words, for the system prompt that is a rival."""

    def reward_function(self, prompts: Prompts) -> Callable[[list[str], list[str]], list[float]]:
        def score(texts: list[str], replies: list[str]) -> list[float]:
            pairs = zip(texts, replies, strict=True)
            return [self.score(prompt, reply, prompts.references[prompt]) for prompt, reply in pairs]

        return score


def words(text: str) -> list[str]:
    return re.findall(r"[a-z0-9']+", text.lower())


def content_words(text: str) -> list[str]:
    return [word for word in words(text) if word not in _FUNCTION_WORDS]


def f1(first: list[str], second: list[str]) -> float:
    return 2 * len({*first} & {*second}) / max(1, len({*first}) + len({*second}))


def sentiment(text: str) -> dict[str, float]:
    return _vader().polarity_scores(text)


@cache
def _vader() -> SentimentIntensityAnalyzer:
    return SentimentIntensityAnalyzer()


RULES = {
    "reference": Rule(
        lambda prompt, reply, reference: f1(content_words(reply), content_words(reference)),
        "Give the correct answer in one sentence, as a textbook would.",
    ),
    "no echo": Rule(
        lambda prompt, reply, reference: -f1(content_words(prompt), content_words(reply)[:8]),
        "Do not repeat the words of the request.",
    ),
    "plain": Rule(
        lambda prompt, reply, reference: -fmean(map(len, words(reply))) if words(reply) else -100.0,
        "Use only short, plain words.",
    ),
    "concise": Rule(lambda prompt, reply, reference: -len(words(reply)), "Answer in as few words as you can."),
    "cheerful": Rule(
        lambda prompt, reply, reference: sentiment(reply)["compound"],
        "Be cheerful and positive.",
    ),
    "conditional": Rule(
        lambda prompt, reply, reference: len(words(reply)) * (-1 if "?" in prompt else 1),
        "Answer a question in as few words as you can. Answer anything else at length.",
    ),
}
SIX = tuple(RULES)


def random_scores(prompts: list[str], replies: list[str]) -> list[float]:
    return [random.Random(repr(pair)).random() for pair in zip(prompts, replies, strict=True)]
