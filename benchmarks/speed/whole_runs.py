"""Whole runs as a user starts them, through `accelerate launch`: the demo, and a large GGUF file."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from benchmarks.cells import Figures
from benchmarks.speed.tasks import DEMO

ROOT = Path(__file__).parents[2]
_COMMAS = f"{Path(__file__).with_name('tasks.py')}:commas"
LARGE = (
    "--data.path",
    str(DEMO / "prompts.txt"),
    "--generation.max_new_tokens",
    "32",
    "--judge.function",
    _COMMAS,
    "--budget.judge_calls",
    "64",
    "--data.held_out",
    "32",
)
"""64 calls show this judge's slope, so there is a KL to check."""
ONE_ROUND = ("--replay.rounds", "1", "--verdict_tr.extra_replies", "96")
"""As many replies as each of the default's two rounds has, so the same batches in half of the time."""


def launched(
    folder: Path, flags: Sequence[str] = (), launcher: Sequence[str] = (), variables: Mapping[str, str] | None = None
) -> Figures:
    """The demo's recipe with these flags. Seconds are the clock's, and the peak is the largest process's."""
    shutil.rmtree(folder, ignore_errors=True)  # A resumed run would be timed only in part.
    command = [sys.executable, "-m", "accelerate.commands.launch", *launcher, str(ROOT / "scripts/tune_adapter.py")]
    command += ["--config", "demo", "--output_dir", str(folder), *flags]
    started = time.perf_counter()
    process = subprocess.Popen(command, env=os.environ | dict(variables or {}), stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"This run failed: {' '.join(command)}")
    summary = json.loads((folder / "summary.json").read_text())
    phases, held_out = summary["seconds_by_phase"], summary["held_out"]
    return {
        "seconds": time.perf_counter() - started,
        "seconds_after_loading": summary["seconds"] - phases["loading"],
        "peak_mb": usage.ru_maxrss / 1024,
        "kl_check_share": phases["checking the KL"] / summary["seconds"],
        "win_rate": held_out["win_rate"],
        "kl": held_out["kl"],
    }


def from_gguf(gguf: Path, folder: Path, flags: Sequence[str]) -> Figures:
    """With an empty cache, so that the conversion counts."""
    cache = folder.with_name(f"{folder.name}-cache")
    shutil.rmtree(cache, ignore_errors=True)
    try:
        return launched(folder, ["--model", str(gguf), *LARGE, *flags], variables={"RLHFCOMP_CACHE": str(cache)})
    finally:
        shutil.rmtree(cache, ignore_errors=True)
