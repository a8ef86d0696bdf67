"""Against GRPO, with the same judge calls and no greater KL."""

from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.speed.cells import Figures, measured, table
from benchmarks.speed.entrants import evaluate_saved, tune_ours
from benchmarks.speed.grpo import train_grpo
from benchmarks.speed.tasks import task_named

RATES = (3e-4, 1e-3, 3e-3)
SEEDS = (0, 1, 2)
_LOOPING = 0.2
"""A rate whose replies repeat more than this share of their token pairs has broken the model, and cannot be best."""


def race(name: str, model: str, adapters: dict[str, dict[str, Any]], output: Path) -> str:
    """GRPO picks its rate on the first seed. On each seed, our `max_kl` is the KL that GRPO ended with."""
    task = task_named(name)

    def grpo(rate: float, seed: int) -> Figures:
        folder = output / f"{name}-grpo-{rate:g}-seed{seed}"
        tuned = measured(folder / "tuned.json", train_grpo, task, model, rate, seed, folder)
        return measured(folder / "evaluated.json", evaluate_saved, task, model, seed, folder) | tuned

    def ours(adapter: str, rate: float, seed: int) -> Figures:
        folder = output / f"{name}-{adapter}-{rate:g}-seed{seed}"
        keys = {"adapter": adapters[adapter], "max_kl": grpo(rate, seed)["kl"]}
        return measured(folder / "tuned.json", tune_ours, task, model, seed, keys, folder)

    first = {rate: grpo(rate, SEEDS[0]) for rate in RATES}
    best = max(RATES, key=lambda rate: (first[rate]["repetition"] < _LOOPING, first[rate]["win_rate"]))
    rows = []
    for rate in RATES:
        seeds = SEEDS if rate == best else SEEDS[:1]
        rows.append(_row(f"GRPO, rate {rate:g}" + " (best)" * (rate == best), [grpo(rate, seed) for seed in seeds]))
        for adapter in adapters if first[rate]["repetition"] < _LOOPING else ():
            rows.append(_row(f"`{adapter}` within that KL", [ours(adapter, rate, seed) for seed in seeds]))
    return table(["Method", "Win rate (each seed)", "KL", "Repetition", "Judge calls", "Seconds", "Peak MB"], rows)


def _row(label: str, runs: list[Figures]) -> list[str]:
    def mean(key: str) -> float:
        return fmean(run[key] for run in runs)

    each = f" ({', '.join(format(run['win_rate'], '.2f') for run in runs)})" if len(runs) > 1 else ""
    costs = (f"{mean(key):,.0f}" for key in ("judge_calls", "seconds", "peak_mb"))
    return [label, f"{mean('win_rate'):.3f}{each}", f"{mean('kl'):.1f}", f"{mean('repetition'):.0%}", *costs]
