"""A language model under `duel`, where each comparison is a verdict: held-out win rates against judge calls."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torch import Tensor

from benchmarks.optimizers.exact import OURS
from benchmarks.preferences.development import DEVELOPMENT_RULES
from benchmarks.speed.tasks import story_openings
from rlhfcomp.ablation.language import language_problems
from rlhfcomp.ablation.measure import optimizer_on
from rlhfcomp.ablation.problem import Problem
from rlhfcomp.config.files import load
from rlhfcomp.config.packaged import earlier_keys
from rlhfcomp.optimizers.minimize import run_optimizer
from rlhfcomp.oracles.counting import CountingOracle
from rlhfcomp.training.recipe import Recipe

DIM, DUELS, HELD_OUT = 32, 320, 128
SHARES = (0.5, 0.7, 1.0)
"""Of the duels, at which posterior-tr is evaluated. The rivals are evaluated at the end."""
_TUNING_SEED = 100
_RATES = (0.1, 0.3, 0.9)
_GRIDS = {
    "sign-sgd": [{"rate": rate, "decay": decay} for rate, decay in product(_RATES, (0, 0.5))],
    "zo-sign-sgd": [{"rate": rate, "decay": decay, "directions": DIM} for rate, decay in product(_RATES, (0, 0.5))],
}
"""`duel` sets the length of the probes itself."""
LARGEST_STEPS = {name: max(grid, key=lambda each: (each["rate"], -each["decay"])) for name, grid in _GRIDS.items()}
"""The loss that tunes the rivals may favour steps that leave KL unspent, so on the demo model these are tried too."""
_JUDGES = {"glad words": "benchmarks.speed.tasks:glad_words", "commas": f"{__name__}:commas", "e": f"{__name__}:es"}


def commas(prompts: list[str], replies: list[str]) -> list[float]:
    return [DEVELOPMENT_RULES["commas"].score("", reply, "") for reply in replies]


def es(prompts: list[str], replies: list[str]) -> list[float]:
    return [DEVELOPMENT_RULES["letter e"].score("", reply, "") for reply in replies]


def tune_rivals(judge: str, story_model: str | None) -> dict[str, Any]:
    """Each rival's best setting, by the loss on judged replies to the tuning prompts of another seed."""
    with _problems(judge, story_model, _TUNING_SEED) as fresh:

        def loss(method: str, options: dict[str, Any]) -> float:
            problem = fresh(True)
            return problem.value(_path(problem, method, options, _TUNING_SEED)[DUELS][0][None]).item()

        return {"settings": {name: min(grid, key=lambda each: loss(name, each)) for name, grid in _GRIDS.items()}}


def measure_duels(judge: str, story_model: str | None, seed: int, settings: dict[str, Any]) -> dict[str, Any]:
    """For each method: the judge calls spent, and the held-out win rate."""
    figures: dict[str, Any] = {}
    with _problems(judge, story_model, seed) as fresh:
        for method, options in settings.items():
            path = _path(problem := fresh(True), method, options, seed)
            assert problem.held_out
            marks = [path[round(share * DUELS)] for share in (SHARES if method == OURS else SHARES[-1:])]
            figures[method] = [[calls, round(problem.held_out(x)["win_rate"], 4)] for x, calls in marks]
    return figures


def _path(problem: Problem, method: str, options: dict[str, Any], seed: int) -> dict[int, tuple[Tensor, int]]:
    """The point and the judge calls after each number of duels."""
    oracle, path = CountingOracle(problem.compare, DUELS), {}

    def note(x: Tensor) -> None:
        assert problem.judge_calls
        path[oracle.comparisons] = x, problem.judge_calls()

    run_optimizer(optimizer_on(problem, method, options), oracle, problem.x0, seed, note)
    return path


@contextmanager
def _problems(judge: str, story_model: str | None, seed: int) -> Iterator[Callable[[bool], Problem]]:
    keys: dict[str, Any] = {
        "seed": seed,
        "adapter.dim": DIM,
        "data.held_out": HELD_OUT,
        "budget.judge_calls": 2 * DUELS,
    }
    with TemporaryDirectory() as folder:
        if judge != "demo":
            (prompts := Path(folder, "prompts.txt")).write_text("\n".join(story_openings()))
            keys |= {"model": story_model, "data.path": str(prompts), "judge.function": _JUDGES[judge]}
        with language_problems(load(Recipe, "duel", earlier_keys("duel"), keys)) as fresh:
            yield fresh
