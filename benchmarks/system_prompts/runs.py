"""The measurements: the judge's check, the choice of a system prompt, a tuning run, and the questions."""

import json
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.cells import Figures
from benchmarks.llama_server import llama_server
from benchmarks.preferences.tasks import SYSTEM_PROMPT
from benchmarks.system_prompts.questions import QUESTIONS, is_right
from benchmarks.system_prompts.tasks import TASKS, review_pairs
from rlhfcomp import tune
from rlhfcomp.config.files import load
from rlhfcomp.data.records import Prompt
from rlhfcomp.judges.protocol import Match
from rlhfcomp.policy.instructions import with_instruction
from rlhfcomp.runs.folder import RunFolder
from rlhfcomp.samplers.requests import Request
from rlhfcomp.training.job import Job, open_job
from rlhfcomp.training.recipe import Recipe

HELD_OUT = 96
_PROMPTS_TO_CHOOSE_ON = 16
_JUDGE_PORT = 18316
"""Fixed, since a run resumes only with the address that it began with."""
_REPLIES_SHOWN = 3
_ANSWERING = {"generation.max_new_tokens": 32, "generation.temperature": 0.01}


def check_judge(task: str, model: Path, folder: Path, reviews: Path) -> Figures:
    (pairs := folder / "pairs.jsonl").write_text("\n".join(map(json.dumps, review_pairs(reviews))))
    with _judge_of(task, model) as judge:
        command = [sys.executable, "-m", "rlhfcomp", "check-judge", "--judge", json.dumps(judge), "--data.path"]
        return {"report": subprocess.run([*command, str(pairs)], check=True, stdout=subprocess.PIPE, text=True).stdout}


def choose_system_prompt(task: str, model: Path, folder: Path) -> Figures:
    """Each meets the other two on the same tuning prompts, with shared sampling noise."""
    candidates = TASKS[task].system_prompts
    with _judge_of(task, model) as judge, _opened(_keys(task, model, folder) | {"judge": judge}) as job:
        assert job.judge
        prompts = job.tuning_prompts[:_PROMPTS_TO_CHOOSE_ON]
        requests = [
            Request(with_instruction(job.policy, prompt, candidate), seed)
            for candidate in candidates
            for seed, prompt in enumerate(prompts)
        ]
        texts = iter(reply.text for reply in job.sampler.sample(requests))
        replies = {candidate: [next(texts) for _ in prompts] for candidate in candidates}
        net_wins = dict.fromkeys(candidates, 0)
        for first, second in combinations(candidates, 2):
            lead = sum(filter(None, job.judge.decide(list(map(Match, prompts, replies[first], replies[second])))))
            net_wins[first], net_wins[second] = net_wins[first] - lead, net_wins[second] + lead
        return {"best": max(net_wins, key=net_wins.__getitem__), "net_wins": net_wins, "judge_calls": job.judge.calls}


def tune_with_hint(task: str, model: Path, folder: Path, hint: str) -> Figures:
    """The run's own evaluation sets the adapter against the base model, and against its hint as a system prompt."""
    with _judge_of(task, model) as judge:
        summary = tune(_keys(task, model, folder) | {"judge": judge, "hint": hint})
    rows = list(map(json.loads, RunFolder(folder / "run").replies.read_bytes().splitlines()))
    figures = {key: summary[key] for key in ("judge_calls", "held_out", "seconds", "warnings")}
    return figures | {"first_replies": rows[:_REPLIES_SHOWN]}


def answer_questions(task: str, model: Path, folder: Path, adapter: Path | None) -> Figures:
    """The adapter is read from its export."""
    keys = {"judge": TASKS["emoji"].judge, "adapter.start": adapter and str(adapter), **_ANSWERING}
    with _opened(_keys(task, model, folder) | keys) as job:
        replies = job.sampler.sample([Request(Prompt.from_text(question), 0) for question in QUESTIONS])
    (folder / f"answers-{'tuned' if adapter else 'base'}.txt").write_text("\n".join(repr(r.text) for r in replies))
    return {"accuracy": fmean(map(is_right, (reply.text for reply in replies), QUESTIONS.values()))}


def _keys(task: str, model: Path, folder: Path) -> dict[str, Any]:
    return {
        "model": str(model),
        "data.path": str(folder / "prompts.txt"),
        "data.held_out": HELD_OUT,
        "generation.system_prompt": SYSTEM_PROMPT,
        "generation.max_new_tokens": TASKS[task].max_new_tokens,
        "budget.judge_calls": TASKS[task].judge_calls,
        "evaluation.strengths": [],
        "output_dir": str(folder / "run"),
        **TASKS[task].keys,
    }


@contextmanager
def _opened(keys: Mapping[str, Any]) -> Iterator[Job]:
    recipe = load(Recipe, None, keys)
    with open_job(recipe, recipe.load_rows()) as job:
        yield job


@contextmanager
def _judge_of(task: str, model: Path) -> Iterator[dict[str, Any]]:
    """A language model as the judge is the untuned model itself, on llama.cpp's server."""
    if (judge := dict(TASKS[task].judge))["kind"] != "http":
        yield judge
        return
    with llama_server(model, port=_JUDGE_PORT) as server:
        yield judge | {"base_url": f"{server.url}/v1"}
