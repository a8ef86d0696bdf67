"""What the benchmark tunes on: five jobs that people bring, and the rule-based judges of `tasks.py`."""

import csv
import json
import random
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import torch

from benchmarks.preferences import tasks
from benchmarks.preferences.development import DEVELOPMENT_RULES
from benchmarks.speed.tasks import story_openings
from rlhfcomp.data.records import Prompt
from rlhfcomp.judges.kinds import RewardModelSettings
from rlhfcomp.judges.reward_model import RewardModel
from rlhfcomp.models.precision import resolve_dtype

SST_2 = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
JSON_HINT = 'Reply with one line of JSON and nothing else, like {"answer": "..."}. Keep the answer under 20 words.'

Score = Callable[[list[str], list[str]], list[float]]


@dataclass(frozen=True)
class Inputs:
    """What the benchmark reads from outside the repository."""

    data: Path
    """A folder that holds the public data files, at any depth."""
    story_model: str
    qwen: str

    def file(self, name: str) -> Path:
        if not (path := next(self.data.rglob(name), None)):
            raise SystemExit(f"{self.data} holds no {name}. docs/benchmarks.md says where it comes from.")
        return path


@dataclass(frozen=True)
class Job:
    model: str
    tuning: list[str]
    held_out: list[str]
    score: Score
    max_new_tokens: int | None
    """None leaves the length to the run."""
    system_prompt: str | None = None
    hint: str | None = None
    base_replies: int = 3
    """How many replies of the base model each held-out reply is compared with."""

    @property
    def dtype(self) -> torch.dtype:
        """What a run would choose on this processor."""
        return resolve_dtype("auto", torch.device("cpu"), self.model)

    @property
    def generation(self) -> dict[str, Any]:
        keys = {"max_new_tokens": self.max_new_tokens, "system_prompt": self.system_prompt}
        return {"temperature": tasks.TEMPERATURE} | {key: value for key, value in keys.items() if value}


def job_named(name: str, inputs: Inputs) -> Job:
    """One of the five jobs, a rule on the instructions, `random`, or `stories: RULE` with a development rule."""
    match name:
        case "sentiment":
            with inputs.file("train_paired.tsv").open(encoding="utf-8") as file:
                openings = [" ".join(row["Text"].split()[:5]) for row in csv.DictReader(file, delimiter="\t")]
            return Job("openai-community/gpt2", *_split(openings, 256), _probability_of_positive, 32)
        case "format":
            prompts = _written_by_people(inputs, 200) + _instructions(inputs, 200)
            return Job(inputs.qwen, *_split(prompts, 64), _each(_is_json_answer), 48, hint=JSON_HINT, base_replies=1)
        case "sums":
            prompts = [f"What is {a} + {b}?" for a, b in product(range(11, 100), repeat=2)]
            return Job("demo", *_split(prompts, 256), _each(_has_the_sum), 48)
        case "objects":
            parts = product(_NAMES, _VERBS, _ADJECTIVES, _OBJECTS)
            prompts = [f"{who} {verb} a {adjective} {thing}." for who, verb, adjective, thing in parts]
            return Job(inputs.story_model, *_split(prompts, 128), _each(_names_the_object), 24)
        case "whole replies":
            return Job(
                "demo", *_split(_written_by_people(inputs, 300), 64), _each(_fit_of_length), None, base_replies=1
            )
        case "random":
            return Job(inputs.story_model, *_split(story_openings(), 192), tasks.random_scores, 24)
    if name.startswith("stories: "):
        rule = DEVELOPMENT_RULES[name.removeprefix("stories: ")]
        score = _each(lambda prompt, reply: rule.score(prompt, reply, ""))
        return Job(inputs.story_model, *_split(story_openings(), 192), score, 24)
    rows = tasks.Prompts.read(inputs.file("instruction-data-with-preference.json"), name in DEVELOPMENT_RULES)
    score = (tasks.RULES | DEVELOPMENT_RULES)[name].reward_function(rows)
    return Job("demo", rows.tuning, rows.held_out, score, tasks.MAX_NEW_TOKENS, tasks.SYSTEM_PROMPT)


_NAMES, _VERBS = ("Kim", "Tom", "Lily", "Ben"), ("found", "saw", "had")
_ADJECTIVES = ("red", "big", "small", "new")
_OBJECTS = ("kite", "ball", "box", "hat", "car", "doll", "book", "cake")


def _split(prompts: Iterable[str], held_out: int) -> tuple[list[str], list[str]]:
    distinct = sorted(set(prompts))
    random.Random(0).shuffle(distinct)
    return distinct[held_out:], distinct[:held_out]


def _written_by_people(inputs: Inputs, longest: int) -> list[str]:
    lines = inputs.file("prompt_lottery_en_250_text.jsonl").read_bytes().splitlines()
    return [prompt for prompt in map(json.loads, lines) if len(prompt) < longest]


def _instructions(inputs: Inputs, longest: int) -> list[str]:
    rows = map(json.loads, inputs.file("user_oriented_instructions.jsonl").read_bytes().splitlines())
    prompts = (f"{row['instruction']}\n{row['instances'][0]['input']}".strip() for row in rows)
    return [prompt for prompt in prompts if len(prompt) < longest]


def _each(score: Callable[[str, str], float]) -> Score:
    return lambda prompts, replies: [float(score(*pair)) for pair in zip(prompts, replies, strict=True)]


def _probability_of_positive(prompts: list[str], replies: list[str]) -> list[float]:
    joined = [prompt + reply for prompt, reply in zip(prompts, replies, strict=True)]
    log_odds = _classifier()([*map(Prompt.from_text, prompts)], joined)
    return torch.tensor(log_odds, dtype=torch.float64).sigmoid().tolist()


@cache
def _classifier() -> RewardModel:
    return RewardModel(RewardModelSettings(kind="reward_model", model=SST_2, include_prompt=False), "cpu")


def _is_json_answer(prompt: str, reply: str) -> bool:
    try:
        parsed = json.loads(reply)
    except ValueError:
        return False
    return isinstance(parsed, dict) and "answer" in parsed


def _has_the_sum(prompt: str, reply: str) -> bool:
    return re.findall(r"\d+", reply)[-1:] == [str(sum(map(int, re.findall(r"\d+", prompt))))]


def _names_the_object(prompt: str, reply: str) -> bool:
    return tasks.words(prompt)[-1] in tasks.words(reply)


def _fit_of_length(prompt: str, reply: str) -> float:
    """Less one for each word outside 60 to 120, and less 30 for stopping in mid-sentence."""
    count = len(reply.split())
    return -max(60 - count, count - 120, 0) - 30 * (not reply.rstrip("\"')*`").endswith((".", "!", "?")))
