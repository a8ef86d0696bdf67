"""A whole run with the default method, timed."""

import sys
import time
from contextlib import redirect_stdout
from pathlib import Path

from benchmarks.cells import Figures
from benchmarks.speed.tasks import Task
from rlhfcomp.data.records import Prompt
from rlhfcomp.data.rows import Rows
from rlhfcomp.judges.function import as_scorer
from rlhfcomp.judges.scoring import ScoringJudge
from rlhfcomp.timing import Stopwatch
from rlhfcomp.training.job import InMemory
from rlhfcomp.training.recipe import Recipe
from rlhfcomp.training.run import run_recipe


def timed_run(task: Task, model: str, folder: Path) -> Figures:
    """Its seconds are the processor's, for all but loading and evaluating."""
    recipe = Recipe.model_validate(
        {
            "model": model,
            "data": {"path": task.name},
            "judge": {"kind": "function", "function": "task:score"},
            "generation": {"max_new_tokens": task.max_new_tokens, "temperature": task.temperature},
            "budget": {"judge_calls": task.judge_calls},
            "evaluation": {"strengths": []},
            "output_dir": str(folder / "run"),
        }
    )
    rows = Rows(*([Prompt.from_text(text) for text in part] for part in task.split(seed=0)))
    judge = ScoringJudge(as_scorer(task.score, task.name), task.name)
    with redirect_stdout(sys.stderr):
        summary = run_recipe(recipe, rows, InMemory(judge=judge), Stopwatch(time.process_time))
    phases = summary["seconds_by_phase"]
    seconds = summary["seconds"] - phases["loading"] - phases["evaluating"]
    return {"seconds": seconds, "win_rate": summary["held_out"]["win_rate"]}
