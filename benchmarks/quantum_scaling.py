"""Queries against n, classical and quantum, for a gradient and for a trust-region step; and success rates."""

from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor

from benchmarks.cells import fill_tables, table
from benchmarks.fits import draw_fit, output_folder, panels
from rlhfcomp import estimators, quantum
from rlhfcomp.optimizers.comparison_tr import ComparisonTR
from rlhfcomp.oracles import exact
from rlhfcomp.oracles.counting import CountingOracle

PAGE = Path(__file__).parents[1] / "docs" / "paper.md"
PRECISION = 0.01


def f(x: Tensor) -> Tensor:
    return x.logsumexp(1) + x.sin().sum(1) + x.square().sum(1) / 10


def point(n: int, seed: int) -> Tensor:
    return torch.randn(n, generator=torch.Generator().manual_seed(1000 + seed), dtype=torch.float64)


def gradient_queries(n: int, seed: int) -> tuple[int, int]:
    oracle = CountingOracle(exact(f))
    estimators.gradient_direction(oracle, point(n, seed), PRECISION, seed=seed)
    found = quantum.gradient_direction(exact(f), point(n, seed), PRECISION, seed=seed, confidence=0.99)
    return oracle.comparisons, found.quantum_queries


def step_queries(n: int, seed: int) -> tuple[int, int]:
    queries = []
    for method in (ComparisonTR(precision=PRECISION), ComparisonTR(precision=PRECISION, gradient="quantum")):
        state, oracle = method.init(point(n, seed), torch.Generator().manual_seed(seed)), CountingOracle(exact(f))
        method.step(state, oracle)
        queries.append(state.quantum.queries(oracle.comparisons) if state.quantum else oracle.comparisons)
    return queries[0], queries[1]


def success_row(n: int, precision: float, seeds: int = 200) -> list[str]:
    x = point(n, 0)
    gradient = torch.func.grad(lambda at: f(at[None])[0])(x)
    runs = [quantum.gradient_direction(exact(f), x, precision, seed=seed) for seed in range(seeds)]
    rate = fmean(float((run.direction - gradient / gradient.norm()).norm() <= precision) for run in runs)
    queries, simulated = fmean(run.quantum_queries for run in runs), fmean(run.simulation_comparisons for run in runs)
    return [str(n), str(precision), f"{rate:.3f}", f"{queries:.0f}", f"{simulated:,.0f}", f"{runs[0].qubits:,}"]


def main() -> None:
    folder = output_folder(__doc__)
    figure, both = panels(2)
    sweeps = (
        (f"A gradient, to {PRECISION}", gradient_queries, (2, 4, 6, 8, 12, 16, 32, 64, 256), 10),
        (f"A trust-region step, with the Hessian to {PRECISION}", step_queries, (2, 4, 6, 8, 12, 16, 32, 64), 3),
    )
    for panel, (title, count, sizes, seeds) in zip(both, sweeps, strict=True):
        means = [[fmean(side) for side in zip(*(count(n, seed) for seed in range(seeds)), strict=True)] for n in sizes]
        panel.set(title=title, xlabel="n", ylabel="oracle queries")
        for name, costs in zip(("classical, counted", "quantum, by formula"), zip(*means, strict=True), strict=True):
            draw_fit(panel, name, sizes, costs)
        last_loss = max((n for n, (ours, theirs) in zip(sizes, means, strict=True) if theirs >= ours), default=0)
        if crossing := next((n for n in sizes if n > last_loss), None):
            panel.axvline(crossing, color="grey", linestyle=":", label=f"fewer quantum queries from n = {crossing}")
            panel.legend(fontsize=8)
    figure.savefig(folder / "quantum_scaling.png", dpi=90)

    header = ["n", "Precision", "Success rate", "Quantum queries, by formula", "Simulation comparisons"]
    rows = [success_row(n, precision) for precision in (0.1, 0.01) for n in (3, 8, 64, 256)]
    PAGE.write_text(fill_tables(PAGE.read_text(), {"quantum": table([*header, "Qubits, by formula"], rows)}))


if __name__ == "__main__":
    main()
