"""More processes, more prompts and longer replies."""

import json
import os
import subprocess
import sys
from pathlib import Path

from safetensors.torch import load_file

from benchmarks.speed.cells import Figures, measured, table
from benchmarks.speed.entrants import tune_ours
from benchmarks.speed.tasks import Task, task_named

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
    """The comparisons stay the same, so the work grows with the reply tokens."""
    stories, rows = task_named("stories"), []
    for name, calls, tokens in (
        ("Start", 256, 16),
        ("Ten times the prompts", 2560, 16),
        ("Ten times the length", 256, 160),
    ):
        task, folder = (
            Task("stories", stories.prompts, stories.score, calls, tokens),
            output / f"growth-{calls}-{tokens}",
        )
        keys = {"budget": {"judge_calls": calls, "comparisons": 600}, "adapter": {"dim": 32}}
        run = measured(folder / "tuned.json", tune_ours, task, model, 0, keys, folder)
        rows.append([name, f"{calls // 4}", f"{tokens}", f"{run['seconds']:.1f}", f"{run['peak_mb']:,.0f}"])
    return table(["Run", "Prompts", "Reply tokens", "Seconds", "Peak MB"], rows)
