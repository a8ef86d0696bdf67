"""What a change to a constant of posterior-tr does, on problems that are never reported. Lower is better."""

import argparse
from itertools import product
from statistics import geometric_mean
from unittest.mock import patch

import numpy as np

from benchmarks.optimizers.exact import BBOB_TARGETS, OURS, UNIMODAL, bbob_budget, measure_bbob
from benchmarks.optimizers.noisy import Instance, Shape, our_gap
from rlhfcomp.optimizers.posterior_tr import constants

_FIRST_INSTANCE = 101
_FAILURE_COST = 3
"""A target that is missed counts as this many budgets."""
NOISY: dict[str, tuple[int, float, Shape]] = {
    "bowl": (100, 0.15, lambda z: np.log1p((z * z).mean(-1) / 20)),
    "well": (10, 0.15, lambda z: -np.expm1(-(z * z).mean(-1) / 4)),
    "cone": (10, 0.1, lambda z: np.sqrt((z * z).mean(-1) + 0.04) - 0.2),
    "quadratic": (30, 0.3, lambda z: (z * z).mean(-1)),
    "kinked": (10, 0.1, lambda z: (z * z * np.where(z > 0, 1, 0.4)).mean(-1)),
    "quartic": (1, 0.1, lambda z: (z * z * (1 + 0.6 * z + 0.3 * z * z)).mean(-1)),
    "bounded": (5, 0.2, lambda z: (z * z / (2 + z * z)).mean(-1)),
}
"""A condition number, a temperature, and f in rotated and scaled coordinates."""


def exact_cost(n: int, instances: int) -> float:
    """The geometric mean of the comparisons to each target."""
    costs = []
    for function, instance in product(UNIMODAL, range(instances)):
        reached = measure_bbob(OURS, function, n, _FIRST_INSTANCE + instance)["comparisons"]
        costs += reached + [_FAILURE_COST * bbob_budget(n)] * (len(BBOB_TARGETS) - len(reached))
    return geometric_mean(costs)


def noisy_gap(name: str, n: int, instances: int, sweeps: int = 64) -> float:
    condition, noise, shape = NOISY[name]
    problems = [Instance.rotated(shape, condition, n, np.random.default_rng(seed)) for seed in range(instances)]
    return geometric_mean(our_gap(problem, noise, sweeps * n, seed) for seed, problem in enumerate(problems))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("constant", choices=[name for name in vars(constants) if name.isupper() and name != "LAPSES"])
    parser.add_argument("values", nargs="+", type=float, help="to try beside the present one")
    parser.add_argument("--n", type=int, default=16)
    parser.add_argument("--instances", type=int, default=8)
    arguments = parser.parse_args()
    present, n, instances = getattr(constants, arguments.constant), arguments.n, arguments.instances
    for value in (present, *map(type(present), arguments.values)):
        with patch.object(constants, arguments.constant, value):
            cost, gap = exact_cost(n, instances), geometric_mean(noisy_gap(name, n, instances) for name in NOISY)
        print(f"{arguments.constant} = {value:g}: {cost:,.0f} exact comparisons; a gap of {gap:.3g} under noise")


if __name__ == "__main__":
    main()
