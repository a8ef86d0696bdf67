"""Win rates on nine judges, beside a system prompt, steer, GRPO and DPO. It resumes, and may run twice at once."""

import argparse
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from benchmarks.cells import Figures, measured
from benchmarks.preferences import entrants, trl_rivals
from benchmarks.preferences.parts import PARTS, STORY_JUDGES, tune_stories
from benchmarks.preferences.report import CALLS, FEW_CALLS, read_results, tables
from benchmarks.preferences.tasks import JUDGES, SIX, Prompts

OURS: dict[str, dict[str, Any]] = {
    "default": {},
    "forward-only": {"adapter": {"backward": False}},
    "steer": {"adapter": {"kind": "steer"}, "optimizer": {"method": "posterior-tr"}},
}
GRPO_RATES = (6e-4, 1.2e-3)
DPO_RATES = (2e-4, 6e-4)
_RANDOM_SEEDS = 9
_RANDOM_HELD_OUT = 32


@dataclass(frozen=True)
class Cell:
    entrant: str
    judge: str
    calls: int
    seed: int = 0

    def folder(self, output: Path) -> Path:
        return output / self.entrant / f"{self.judge}-{self.calls}-{self.seed}"


def cells() -> Iterator[Cell]:
    yield from (Cell(*key) for key in product(["default", "steer"], JUDGES, [CALLS, FEW_CALLS]))
    yield from (Cell("system-prompt", judge, 0) for judge in JUDGES)
    on_six = ["forward-only", *(f"grpo-{rate:g}" for rate in GRPO_RATES), *(f"dpo-{rate:g}" for rate in DPO_RATES)]
    yield from (Cell(entrant, judge, CALLS) for entrant, judge in product(on_six, SIX))
    yield from (Cell("default", "random", FEW_CALLS, seed) for seed in range(_RANDOM_SEEDS))
    yield from (Cell(f"stories: {part}", judge, 256) for part, judge in product(PARTS, STORY_JUDGES))


def measure(cell: Cell, arguments: argparse.Namespace) -> Figures:
    folder, (kind, _, rate) = cell.folder(arguments.output), cell.entrant.partition("-")
    trained, evaluated = folder / "trained.json", folder / "evaluated.json"
    if cell.entrant.startswith("stories: "):
        keys = PARTS[cell.entrant.removeprefix("stories: ")]
        return measured(trained, tune_stories, arguments.story_model, cell.judge, cell.calls, keys)
    prompts = Prompts.read(arguments.prompts)
    if cell.judge == "random":
        prompts = replace(prompts, held_out=prompts.held_out[:_RANDOM_HELD_OUT])
    setting = entrants.Setting(prompts, cell.judge, arguments.reward_model, arguments.output, cell.seed)

    if kind == "system":
        return measured(evaluated, entrants.evaluate_system_prompt, setting)
    if kind == "grpo":
        figures = measured(trained, trl_rivals.train_grpo, prompts, cell.judge, cell.calls, float(rate), folder)
    elif kind == "dpo":
        measure(ours := replace(cell, entrant="default"), arguments)
        log = ours.folder(arguments.output) / "run" / "verdicts.jsonl"
        figures = measured(trained, trl_rivals.train_dpo, log, float(rate), folder)
    else:
        folder /= "run"
        figures = measured(trained, entrants.tune, setting, cell.calls, OURS[cell.entrant], folder)
        # verdict-tr is never scaled up: where it stops short of the limit, that is its result.
        least = entrants.KL - entrants.KL_TOLERANCE if cell.entrant == "steer" else 0
        if least <= figures["kl"] <= entrants.KL + entrants.KL_TOLERANCE:
            return figures
    at_kl = measured(evaluated, entrants.evaluate_at_kl, setting, folder / "adapter")
    return figures | at_kl | {"peak_mb": figures["peak_mb"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", type=Path, help="instruction-data-with-preference.json of rasbt/LLMs-from-scratch")
    parser.add_argument("reward_model", help="the folder that benchmarks.imdb_reward_model wrote")
    parser.add_argument("story_model", help="stories260K, for the table of the method's parts")
    parser.add_argument("--only", nargs="+", default=[""], help="words that a cell's ENTRANT/JUDGE-CALLS must all hold")
    parser.add_argument("--output", type=Path, default=Path("runs/benchmarks/preferences"))
    parser.add_argument("--results", type=Path, help="the raw figures, whose cells are skipped; OUTPUT/results.jsonl")
    arguments = parser.parse_args()
    results = arguments.results or arguments.output / "results.jsonl"

    for cell in cells():
        if not all(word in str(cell.folder(Path())) for word in arguments.only):
            continue
        (folder := cell.folder(arguments.output)).mkdir(parents=True, exist_ok=True)
        try:
            with FileLock(folder / ".lock", timeout=0):
                if not any(asdict(cell).items() <= row.items() for row in read_results(results)):
                    figures = {name: round(value, 4) for name, value in measure(cell, arguments).items()}
                    with results.open("a") as file:
                        print(json.dumps(asdict(cell) | figures), file=file)
        except Timeout:  # The other process has this cell.
            continue
    print("\n\n".join(tables(read_results(results)).values()))


if __name__ == "__main__":
    main()
