"""`rlhfcomp tune`, which is also `accelerate launch scripts/tune_adapter.py`."""

from collections.abc import Sequence

from rlhfcomp.config.flags import parse_flags
from rlhfcomp.timing import Stopwatch
from rlhfcomp.training.recipe import Recipe, load_recipe

DESCRIPTION = "Tune a small adapter from a judge's preferences, test it on held-out prompts, and save it as a LoRA."


def run(argv: Sequence[str]) -> None:
    clock = Stopwatch()
    recipe = load_recipe(*parse_flags(Recipe, argv, "rlhfcomp tune", DESCRIPTION))
    rows = recipe.load_rows()

    # torch and transformers take seconds to import, so the recipe and the data are checked first.
    from rlhfcomp.distributed import joined_processes
    from rlhfcomp.training.run import run_recipe

    with joined_processes():
        run_recipe(recipe, rows, clock=clock)
