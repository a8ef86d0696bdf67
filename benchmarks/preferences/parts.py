"""What each part of verdict-tr gives, on a model small enough for many runs."""

import sys
from contextlib import redirect_stdout
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any

import rlhfcomp
from benchmarks.cells import Figures
from benchmarks.preferences.development import DEVELOPMENT_RULES
from benchmarks.speed.tasks import story_openings

PARTS: dict[str, dict[str, Any]] = {
    "the default": {},
    "the last block alone": {"adapter.kind": "learned", "adapter.layers": [-1]},
    "one gate": {"adapter.kind": "learned", "adapter.gates": 1},
    "no model of the judge": {"verdict_tr.extra_replies": 0},
    "no step tests": {"verdict_tr.test_steps": False},
    "with curvature": {"verdict_tr.curvature": True},
}
STORY_JUDGES = ("commas", "letter e", "no article", "outdoors", "one line of 90", "by hero", "no quotes", "finished")
"""The base model all but meets the last two, so they show whether KL is spent for nothing."""
SEEDS = 3


def tune_stories(model: str, judge: str, calls: int, keys: dict[str, Any]) -> Figures:
    """Means over the seeds."""
    rule, runs = DEVELOPMENT_RULES[judge], []

    def score(prompts: list[str], replies: list[str]) -> list[float]:
        return [float(rule.score(prompt, reply, "")) for prompt, reply in zip(prompts, replies, strict=True)]

    shared = {"data": {"path": story_openings(), "held_out": 192}, "generation.max_new_tokens": 24}
    shared["evaluation.strengths"] = []
    for seed in range(SEEDS):
        with TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
            recipe = {"budget.judge_calls": calls, "seed": seed, "output_dir": folder, **shared, **keys}
            runs.append(rlhfcomp.tune(recipe, model=model, judge=score)["held_out"])
    return {name: fmean(run[name] for run in runs) for name in ("win_rate", "kl")}
