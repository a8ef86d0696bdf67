"""More processes, more prompts and longer replies."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from safetensors.torch import load_file

from benchmarks.speed.cells import Figures, measured, table
from benchmarks.speed.entrants import tune_ours
from benchmarks.speed.tasks import task_named

ROOT = Path(__file__).parents[2]


def processes(model: str, output: Path) -> Figures:
    """The demo with a smaller budget, on one process and on two. Seconds are the clock's, after loading."""
    figures, pushes = {}, []
    for count in (1, 2):
        launcher = ["--config_file", str(ROOT / "launchers/cpu.yaml")] if count > 1 else ["--num_processes", "1"]
        folder = output / f"processes-{count}"
        flags = ["--config", "demo", "--model", model, "--output_dir", str(folder), "--budget.judge_calls", "256"]
        flags += ["--replay.rounds", "2", "--data.held_out", "48", "--generation.max_new_tokens", "20"]
        command = [sys.executable, "-m", "accelerate.commands.launch", *launcher, str(ROOT / "scripts/tune_adapter.py")]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "ACCELERATE_USE_CPU": "true"}
        subprocess.run([*command, *flags], env=environment, check=True, stdout=subprocess.DEVNULL)
        summary = json.loads((folder / "summary.json").read_text())
        seconds = summary["seconds"] - summary["seconds_by_phase"]["loading"]
        figures[str(count)] = {
            "seconds": seconds,
            "calls": summary["judge_calls"],
            "win_rate": summary["held_out"]["win_rate"],
        }
        down, up = load_file(folder / "adapter/adapter_model.safetensors").values()
        pushes.append(up @ down)
    return figures | {"difference": float((pushes[0] - pushes[1]).norm() / pushes[0].norm())}


def growth(model: str, output: Path) -> str:
    """With the default recipe, whose budget of comparisons grows with the judge calls."""
    stories, rows = task_named("stories"), []
    runs = {"Start": (256, 16), "Ten times the prompts": (2560, 16), "Ten times the length": (256, 160)}
    for name, (calls, tokens) in runs.items():
        task, folder = replace(stories, judge_calls=calls, max_new_tokens=tokens), output / f"growth-{calls}-{tokens}"
        run = measured(folder / "tuned.json", tune_ours, task, model, 0, {}, folder)
        rows.append([name, f"{calls // 4}", f"{tokens}", f"{run['seconds']:.1f}", f"{run['peak_mb']:,.0f}"])
    return table(["Run", "Prompts", "Reply tokens", "Seconds", "Peak MB"], rows)
