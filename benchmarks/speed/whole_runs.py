"""Whole runs, each in a process of its own on one thread, timed in the processor's seconds."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import torch
import yaml

from benchmarks.cells import Figures
from benchmarks.speed.jobs import GRPO_CALLS, OPENINGS, Recipe
from benchmarks.speed.tasks import ROOT
from rlhfcomp.chat_format.settings import SHORT_REPLY
from rlhfcomp.evaluation import base_replies
from rlhfcomp.models.model_cache import cache_root
from rlhfcomp.models.precision import resolve_dtype
from rlhfcomp.seeds import derive_seed

_TUNE = """
import sys, time
from rlhfcomp.timing import Stopwatch
Stopwatch.__init__.__defaults__ = (time.process_time,)  # The phases too are timed in the processor's seconds.
from rlhfcomp.cli.main import main
sys.exit(main(["tune", "--config", "recipe.yaml", "--output_dir", "run"]))
"""
_GRPO_RATE = 1e-3
"""The learning rate does not change the time."""


def whole_run(checkout: Path, recipe: Recipe, folder: Path) -> Figures:
    """`rlhfcomp tune` of that checkout, from start to exit. Models are on the disk, and no reply is cached."""
    shutil.rmtree(folder, ignore_errors=True)  # A resumed run would be timed only in part.
    (cache := folder / "cache").mkdir(parents=True)
    for model in cache_root().glob("*"):
        if model.is_dir() and model.name != base_replies.FOLDER:
            (cache / model.name).symlink_to(model)
    (folder / "tasks.py").symlink_to(ROOT / "benchmarks/speed/tasks.py")
    prompts = dict.fromkeys(recipe["data"]["path"])
    (folder / "prompts.jsonl").write_text("".join(f"{json.dumps({'prompt': text})}\n" for text in prompts))
    (folder / "recipe.yaml").write_text(yaml.safe_dump(recipe | {"data": recipe["data"] | {"path": "prompts.jsonl"}}))

    variables = {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1", "RLHFCOMP_CACHE": str(cache)}
    process = subprocess.Popen([sys.executable, "-c", _TUNE], cwd=folder, env=os.environ | variables, stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"The run in {folder} failed.")
    summary = json.loads((folder / "run/summary.json").read_text())
    held_out = summary["held_out"]
    return {
        "recipe": derive_seed(json.dumps(recipe, sort_keys=True)),
        "seconds": usage.ru_utime + usage.ru_stime,
        "peak_mb": usage.ru_maxrss / 1024,
        "phases": summary["seconds_by_phase"],
        "judge_calls": summary["judge_calls"],
        "evaluation_calls": held_out["judge_calls"],
        **{key: held_out[key] for key in ("win_rate", "win_rate_interval", "kl", "length")},
    }


def grpo_run(recipe: Recipe, folder: Path) -> Figures:
    """TRL's GRPO with the recipe's model, prompts and judge. Only its training is timed."""
    from benchmarks.preferences.jobs import Job
    from benchmarks.preferences.trl_rivals import train_grpo
    from rlhfcomp.data.records import Prompt
    from rlhfcomp.judges.kinds import RewardModelSettings
    from rlhfcomp.judges.reward_model import RewardModel

    dtype = resolve_dtype("auto", torch.device("cpu"), recipe["model"])
    classifier = RewardModel(RewardModelSettings(**recipe["judge"]), "cpu", dtype)

    def score(prompts: list[str], replies: list[str]) -> list[float]:
        return list(classifier([*map(Prompt.from_text, prompts)], replies))

    return train_grpo(Job(recipe["model"], OPENINGS, [], score, SHORT_REPLY), GRPO_CALLS, _GRPO_RATE, folder)
