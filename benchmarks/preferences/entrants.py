"""Our runs, and the one evaluation that every entrant gets."""

import json
import math
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

from benchmarks.cells import Figures
from benchmarks.preferences import tasks
from benchmarks.preferences.development import DEVELOPMENT_RULES
from rlhfcomp.data.records import Prompt
from rlhfcomp.data.rows import Rows
from rlhfcomp.evaluation.metrics import repetition
from rlhfcomp.judges.function import as_scorer
from rlhfcomp.judges.protocol import Match
from rlhfcomp.judges.scoring import ScoringJudge
from rlhfcomp.policy.edits import BASE, Edit, LowRank
from rlhfcomp.policy.hooks import Taps
from rlhfcomp.policy.loading import load_causal_lm
from rlhfcomp.policy.lora_files import read_lora
from rlhfcomp.policy.policy import Policy
from rlhfcomp.policy.replies import Reply
from rlhfcomp.progress import Advance, unwatched
from rlhfcomp.samplers.base import SAMPLERS
from rlhfcomp.samplers.in_process import InProcessSampler
from rlhfcomp.samplers.requests import PromptStream, Request
from rlhfcomp.seeds import derive_seed
from rlhfcomp.storage import write_atomically
from rlhfcomp.timing import Stopwatch
from rlhfcomp.training.job import InMemory, Job, open_job
from rlhfcomp.training.recipe import Recipe
from rlhfcomp.training.run import run_recipe

KL, KL_TOLERANCE = 4.0, 0.5
_PROBE_REPLIES = 64
_MOST_RESCALINGS = 4


@dataclass(frozen=True)
class Setting:
    """What an entrant is measured on."""

    prompts: tasks.Prompts
    judge: str
    reward_model: str
    """The folder of the transformer judge."""
    output: Path
    seed: int = 0


class _BaseOnceSampler(InProcessSampler):
    """All entrants face the same held-out replies of the base model, so those are written once and kept."""

    folder: Path
    held_out: set[str]

    def sample(
        self, requests: Sequence[Request], edit: Edit = BASE, taps: Taps | None = None, advance: Advance = unwatched
    ) -> list[Reply]:
        questions = [(request.prompt.text, request.seed) for request in requests]
        if edit.layers or taps is not None or not self.held_out.issuperset(text for text, _ in questions):
            return super().sample(requests, edit, taps, advance)
        path = self.folder / f"base-replies-{derive_seed(questions)}.json"
        if not path.exists():
            write_atomically(path, json.dumps([reply.tokens for reply in super().sample(requests)]).encode())
        kept = zip(requests, json.loads(path.read_text()), strict=True)
        return [self._as_reply(request, tuple(tokens)) for request, tokens in kept]


def tune(setting: Setting, calls: int, keys: dict[str, Any], folder: Path) -> Figures:
    """A whole run. Its seconds are the processor's, for all but loading and the held-out evaluation."""
    recipe, rows, given = _parts(setting, budget={"judge_calls": calls}, output_dir=str(folder), **keys)
    with redirect_stdout(sys.stderr):
        summary = run_recipe(recipe, rows, given, Stopwatch(time.process_time))
    phases = summary["seconds_by_phase"]
    seconds = summary["seconds"] - phases["loading"] - phases["evaluating"]
    return {"seconds": seconds, "judge_calls": summary["judge_calls"], **_headline(summary["held_out"])}


def evaluate_at_kl(setting: Setting, folder: Path) -> Figures:
    """A saved LoRA, scaled until its KL on the held-out prompts is within the tolerance."""
    with _job(setting) as job:
        lora = read_lora(folder, job.policy.model)

        def scaled(scale: float) -> Edit:
            return Edit({name: LowRank(part.down, scale * part.up) for name, part in lora.items()}, changes_cache=True)

        # A few replies to tuning prompts find the scale roughly, at a third of the cost.
        scale, probes = 1.0, PromptStream(job.tuning_prompts, "scale").first(_PROBE_REPLIES)
        for _ in range(_MOST_RESCALINGS):
            kl = job.policy.kl_from_base(job.sampler.sample(probes, scaled(scale), taps={})).mean().item()
            scale *= math.sqrt(KL / kl)
            if abs(math.log(kl / KL)) < 0.4:
                break
        for _ in range(_MOST_RESCALINGS):
            figures = _headline(job.evaluate(scaled(scale)).figures) | {"scale": scale}
            if abs(figures["kl"] - KL) <= KL_TOLERANCE:
                break
            scale *= math.sqrt(KL / figures["kl"])
    return figures


def evaluate_system_prompt(setting: Setting) -> Figures:
    """The base model, told the preference in one sentence. Its KL is whatever it comes to."""
    with _job(setting) as job:
        policy, told = job.policy, f"{tasks.SYSTEM_PROMPT} {tasks.INSTRUCTIONS[setting.judge]}"
        prompted = Policy(
            policy.model, policy.template.tokenizer, policy.settings.model_copy(update={"system_prompt": told})
        )
        prompts = enumerate(job.held_out_prompts)
        requests = [Request(prompt, derive_seed(setting.seed, "held-out", index)) for index, prompt in prompts]
        base, replies = job.sampler.sample(requests), InProcessSampler(prompted).sample(requests, taps={})
        pairs = list(zip(base, replies, strict=True))
        judge = next(iter(job.held_out_judges.values()))
        verdicts = judge.decide([Match(before.prompt, before.text, after.text) for before, after in pairs])
        kl = policy.kl_from_base([replace(after, context=before.context) for before, after in pairs])
    return {
        "win_rate": fmean((verdict + 1) / 2 for verdict in verdicts if verdict is not None),
        "kl": kl.mean().item(),
        "repetition": fmean(repetition(reply.tokens) for reply in replies),
        "tokens": fmean(len(reply.tokens) for reply in replies),
    }


def _headline(held_out: Figures) -> Figures:
    tuned = {"repetition": held_out["repetition"]["tuned"], "tokens": held_out["length"]["tuned"]}
    return {"win_rate": held_out["win_rate"], "kl": held_out["kl"], **tuned}


@contextmanager
def _job(setting: Setting) -> Iterator[Job]:
    with open_job(*_parts(setting)) as job:
        yield job


def _parts(setting: Setting, **keys: Any) -> tuple[Recipe, Rows, InMemory]:
    _BaseOnceSampler.folder, _BaseOnceSampler.held_out = setting.output, set(setting.prompts.held_out)
    SAMPLERS["in_process"] = f"{__name__}:{_BaseOnceSampler.__name__}"
    generation = {"max_new_tokens": tasks.MAX_NEW_TOKENS, "temperature": tasks.TEMPERATURE}
    recipe: dict[str, Any] = {"model": "demo", "data": {"path": "benchmark"}, "seed": setting.seed}
    recipe |= {"generation": generation | {"system_prompt": tasks.SYSTEM_PROMPT}, **_judge_keys(setting), **keys}
    recipe["evaluation"] = {**recipe.get("evaluation", {}), "strengths": []}
    rows = Rows(*([*map(Prompt.from_text, part)] for part in (setting.prompts.tuning, setting.prompts.held_out)))
    judge = None
    if rule := (tasks.RULES | DEVELOPMENT_RULES).get(setting.judge):
        judge = ScoringJudge(as_scorer(rule.reward_function(setting.prompts), setting.judge), setting.judge)
    return Recipe.model_validate(recipe), rows, InMemory(load_causal_lm("demo", "cpu", torch.bfloat16), judge)


def _judge_keys(setting: Setting) -> dict[str, Any]:
    def function(name: str) -> dict[str, str]:
        return {"kind": "function", "function": f"{tasks.__name__}:{name}"}

    match setting.judge:
        case "transformer":
            return {"judge": {"kind": "reward_model", "model": setting.reward_model, "include_prompt": False}}
        case "noisy pairs":
            options = {"error_rate": 0.2, "seed": setting.seed}
            return {
                "judge": {"kind": "custom", "factory": f"{tasks.__name__}:erring_judge", "options": options},
                "evaluation": {"judge": function("no_echo"), "ask_tuning_judge": False},
            }
        case "random":
            return {"judge": function("random_scores")}
        case _:  # A rule needs the reference answers, so it is handed over in memory.
            return {"judge": function("in_memory")}
