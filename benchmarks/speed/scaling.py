"""More processes, more judge calls and longer replies."""

from dataclasses import replace
from pathlib import Path

import torch
from safetensors.torch import load_file

from benchmarks.cells import Figures, measured, table
from benchmarks.speed.runs import timed_run
from benchmarks.speed.tasks import task_named
from benchmarks.speed.whole_runs import ROOT, launched


def processes(output: Path) -> Figures:
    """The demo with a smaller budget, on one process and on two, each of one thread."""
    flags = ["--budget.judge_calls", "256", "--replay.rounds", "2", "--data.held_out", "48"]
    launchers = [["--num_processes", "1"], ["--config_file", str(ROOT / "launchers/cpu.yaml")]]
    seconds, changes = [], []
    for count, launcher in enumerate(launchers, start=1):
        folder = output / f"processes-{count}"
        run = launched(folder, flags, launcher, {"OMP_NUM_THREADS": "1", "ACCELERATE_USE_CPU": "true"})
        seconds.append(run["seconds_after_loading"])
        weights = load_file(folder / "adapter/adapter_model.safetensors")
        ups = {name: up for name, up in weights.items() if "lora_B" in name}
        changes.append(torch.cat([up @ weights[name.replace("lora_B", "lora_A")] for name, up in ups.items()]))
    difference = (changes[0] - changes[1]).norm() / changes[0].norm()
    return {"speedup": seconds[0] / seconds[1], "difference": difference.item()}


def growth(model: str, output: Path) -> str:
    stories, rows = task_named("stories"), []
    runs = {"Start": (512, 16), "Ten times the calls": (5120, 16), "Ten times the length": (512, 160)}
    for name, (calls, tokens) in runs.items():
        task, folder = replace(stories, judge_calls=calls, max_new_tokens=tokens), output / f"growth-{calls}-{tokens}"
        run = measured(folder / "tuned.json", timed_run, task, model, folder)
        costs = [f"{run['seconds']:.1f}", f"{run['peak_mb']:,.0f}"]
        rows.append([name, f"{calls:,}", f"{tokens}", *costs, f"{run['win_rate']:.2f}"])
    return table(["Run", "Judge calls", "Reply tokens", "Seconds", "Peak MB", "Win rate"], rows)
