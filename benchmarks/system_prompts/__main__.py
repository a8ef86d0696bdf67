"""An adapter against the best of three system prompts, on a capable model. It resumes."""

import argparse
import json
from pathlib import Path

from benchmarks.cells import Figures, measured
from benchmarks.system_prompts import runs
from benchmarks.system_prompts.report import tables
from benchmarks.system_prompts.tasks import TASKS


def measure(task: str, model: Path, reviews: Path, output: Path) -> Figures:
    (folder := output / task).mkdir(parents=True, exist_ok=True)
    (folder / "prompts.txt").write_text("\n".join(TASKS[task].prompts), encoding="utf-8")
    place, found = (task, model, folder), {}
    if TASKS[task].judge["kind"] == "http":
        found["check"] = measured(folder / "check.json", runs.check_judge, *place, reviews)
    found["choice"] = measured(folder / "choice.json", runs.choose_system_prompt, *place)
    found["run"] = measured(folder / "run.json", runs.tune_with_hint, *place, found["choice"]["best"])
    found["base"] = measured(output / "base.json", runs.answer_questions, *place, None)
    found["tuned"] = measured(folder / "tuned.json", runs.answer_questions, *place, folder / "run/adapter")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a GGUF file, which is also the judge")
    parser.add_argument("reviews", type=Path, help="a TSV file with the columns Sentiment, Text and batch_id")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--output", type=Path, default=Path("runs/benchmarks/system_prompts"))
    arguments = parser.parse_args()
    results = {task: measure(task, arguments.model, arguments.reviews, arguments.output) for task in arguments.tasks}
    (arguments.output / "results.json").write_text(json.dumps(results, indent=1, ensure_ascii=False), encoding="utf-8")
    print("\n\n".join(tables(results).values()))


if __name__ == "__main__":
    main()
