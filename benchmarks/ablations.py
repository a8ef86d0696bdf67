"""Run the packaged studies to their ends, and write their times and the study of whole runs into docs/ablations.md.

The studies of a language model get the small model that is given. The same command resumes.
"""

import argparse
import json
import shutil
import time
from pathlib import Path

from benchmarks.cells import Figures, fill_tables, table
from rlhfcomp.ablation.study import Study
from rlhfcomp.ablation.tables import win_rates_as_markdown
from rlhfcomp.ablation.whole_runs import WholeRunSweep
from rlhfcomp.cli import ablate
from rlhfcomp.config.files import load
from rlhfcomp.processor import prepare_process

RESULTS = Path(__file__).with_name("ablation_results.json")
PAGE = Path(__file__).parents[1] / "docs" / "ablations.md"
QUESTIONS = {
    "quick": "A first look on GPT-2",
    "judge_calls": "[Whole runs](#the-result) of verdict-tr, the paper's method and signSGD",
    "sign_sgd": "Against signSGD on one judged round, and without the adapter's whitening",
    "parts": "What each of [posterior-tr's options](posterior-tr.md#options) gives",
    "exact": "Exact answers, with each rival tuned on a grid. [The benchmarks](optimizer-benchmarks.md) are wider.",
    "noisy": "The same for noisy answers",
    "large": "The sizes that adapters have",
}
_ON_THE_SMALL_MODEL = ("judge_calls", "sign_sgd")


def run_study(name: str, model: str, folder: Path) -> Figures:
    """Its seconds are the processor's, summed over the times that it was started."""
    keys = {"output_dir": str(folder)} | ({"model": model} if name in _ON_THE_SMALL_MODEL else {})
    spent, started = folder.with_suffix(".seconds"), time.process_time()
    try:
        ablate.run(["--config", f"ablations/{name}", *(f"--{key}={value}" for key, value in keys.items())])
    finally:
        seconds = time.process_time() - started + (float(spent.read_text()) if spent.exists() else 0)
        spent.write_text(str(seconds))
    figures: Figures = {"seconds": round(seconds), "runs": len((folder / "runs.jsonl").read_text().splitlines())}
    if (study := load(Study, f"ablations/{name}", keys)).judge_calls:
        shutil.copy(folder / "judge_calls.png", PAGE.parent / "images")
        # Every run is in the log by now, so this only reads them. A run's key holds paths of the machine.
        figures["reported"] = [{key: run[key] for key in run if key != "key"} for run in WholeRunSweep(study).run()]
    return figures


def tables(results: dict[str, Figures]) -> dict[str, str]:
    def cost(name: str) -> list[str]:
        return [f"{results[name]['runs']:,}", f"{results[name]['seconds'] / 60:.1f}"] if name in results else ["–", "–"]

    rows = [[f"`ablations/{name}`", question, *cost(name)] for name, question in QUESTIONS.items()]
    found = {"studies": table(["Packaged study", "Question", "Runs", "Minutes"], rows)}
    if "judge_calls" in results:
        found["whole runs"] = win_rates_as_markdown(results["judge_calls"]["reported"]).split("\n\n")[1].strip()
    return found


def read_results(path: Path) -> dict[str, Figures]:
    return json.loads(path.read_text()) if path.exists() else {}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("story_model", help="stories260K")
    parser.add_argument("--only", nargs="*", choices=QUESTIONS, default=QUESTIONS, help="these studies, in this order")
    parser.add_argument("--output", type=Path, default=Path("runs/benchmarks/ablations"))
    arguments = parser.parse_args()
    prepare_process()
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        figures = run_study(name, arguments.story_model, arguments.output / name)
        RESULTS.write_text(json.dumps(read_results(RESULTS) | {name: figures}) + "\n")
    PAGE.write_text(fill_tables(PAGE.read_text(), tables(read_results(RESULTS))))


if __name__ == "__main__":
    main()
