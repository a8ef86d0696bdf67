"""How the comparisons needed to visit an ε-stationary point grow with n and with 1/ε."""

import math
from contextlib import suppress
from statistics import median
from typing import Any

import torch
from torch import Tensor

from benchmarks.fits import draw_fit, output_folder, panels
from rlhfcomp.optimizers.minimize import run_optimizer
from rlhfcomp.optimizers.registry import build_optimizer
from rlhfcomp.oracles import exact
from rlhfcomp.oracles.counting import CountingOracle

SEEDS = range(3)


class Arrived(Exception):
    pass


def comparisons_needed(method: str, options: dict[str, Any], n: int, epsilon: float, seed: int) -> int:
    """On Σ wᵢ(1 - cos xᵢ), with weights from 1/4 to 1: not convex, and L₁ = L₂ = 1."""
    weights = torch.linspace(0.25, 1, n, dtype=torch.float64)
    start = torch.randn(n, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    oracle = CountingOracle(exact(lambda x: (1 - x.cos()) @ weights))

    def check(x: Tensor) -> None:
        if (weights * x.sin()).norm() <= epsilon and (weights * x.cos()).min() >= -math.sqrt(epsilon):
            raise Arrived

    with suppress(Arrived):
        run_optimizer(build_optimizer(method, options), oracle, 2.5 * start / start.norm(), seed + 100, check)
        raise RuntimeError(f"{method} stopped short of a stationary point.")
    return oracle.comparisons


def entrants(n: int, epsilon: float) -> dict[str, tuple[str, dict[str, Any]]]:
    """Each takes the fixed step that its theorem prescribes."""
    paper = {"epsilon": epsilon, "hessian_lipschitz": 1.0}
    return {
        "ComparisonTR": ("comparison-tr", paper | {"hessian": "paper"}),
        "with the tangent Hessian": ("comparison-tr", paper),
        "STP": ("stp", {"rate": epsilon * math.sqrt(2 / (math.pi * n)), "decay": 0}),
    }


def main() -> None:
    folder = output_folder(__doc__)
    figure, (by_n, by_epsilon) = panels(2)
    by_n.set(title="ε = 0.1", xlabel="n", ylabel="comparisons")
    by_epsilon.set(title="n = 4", xlabel="1/ε")
    sweeps = (
        (by_n, {n: (n, 0.1) for n in (2, 4, 8, 16, 32)}, {"ComparisonTR": 2.0, "STP": 1.0}),
        (by_epsilon, {k: (4, 1 / k) for k in (10, 30, 100, 300, 1000)}, {"ComparisonTR": 1.5, "STP": 2.0}),
    )
    for panel, cases, bounds in sweeps:
        for name in entrants(1, 1):
            costs = [
                median(comparisons_needed(*entrants(*case)[name], *case, seed) for seed in SEEDS)
                for case in cases.values()
            ]
            draw_fit(panel, name, list(cases), costs, bounds.get(name))
    figure.savefig(folder / "paper_scaling.png", dpi=90)


if __name__ == "__main__":
    main()
