"""The tables and the plot, from the raw figures. Run by itself, it writes them into the manual."""

import json
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, median

from benchmarks.cells import Figures, fill_tables, table
from benchmarks.fits import panels
from benchmarks.preferences.tasks import JUDGES, SIX

CALLS, FEW_CALLS = 512, 64
RESULTS = Path(__file__).with_name("results.jsonl")
PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
_NAMES = {
    "default": "rlhfcomp",
    "forward-only": "rlhfcomp, forward only",
    "steer": "`steer` with posterior-tr",
    "system-prompt": "A system prompt",
}
_TIMED = ("default", "forward-only", "grpo-0.0006")

ByJudge = dict[str, Figures]


def read_results(path: Path) -> list[Figures]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def tables(rows: Sequence[Figures]) -> dict[str, str]:
    """By the names that mark their places in the manual. A dash is a cell that has not been measured."""
    entrants = _entrants(rows)
    others = [judge for judge in JUDGES if judge not in SIX]
    six, three, costs = [], [], []
    for (name, calls), cells in entrants.items():
        means = [_mean(cells, "win_rate", "**{:.3f}**"), _mean(cells, "kl", "{:.1f}")]
        means.append(_mean(cells, "repetition", "{:.1%}"))
        six.append([name, str(calls), *(_cell(cells, judge) for judge in SIX), *means])
        if any(judge in cells for judge in others):
            three.append([name, str(calls), *(_cell(cells, judge) for judge in others)])
        if cells.keys() >= {*SIX} and (first := cells[SIX[0]])["entrant"] in _TIMED:
            seconds = sorted(cells[judge]["seconds"] for judge in SIX)
            spread = f"{median(seconds):,.0f} ({seconds[0]:,.0f} to {seconds[-1]:,.0f})"
            costs.append([name, str(calls), spread, f"{first['peak_mb']:,.0f}"])
    random = sorted(row["kl"] for row in rows if row["judge"] == "random")
    spent = [[str(len(random)), f"{median(random):.2f}", f"{max(random):.2f}"]] if random else []
    return {
        "six": table(["Method", "Judge calls", *SIX, "Mean", "KL", "Repetition"], six),
        "three": table(["Method", "Judge calls", *others], three),
        "costs": table(["Method", "Judge calls", "Seconds", "Peak MB"], costs),
        "random": table(["Seeds", "Median KL", "Largest KL"], spent),
        "parts": _parts(rows),
    }


def _entrants(rows: Sequence[Figures]) -> dict[tuple[str, int], ByJudge]:
    """By name and judge calls, the most calls first."""
    found: dict[tuple[str, int], ByJudge] = {}
    order = [*_NAMES, *sorted({row["entrant"] for row in rows})]
    for row in sorted(rows, key=lambda row: (-row["calls"], order.index(row["entrant"]))):
        if row["judge"] in JUDGES and not row["entrant"].startswith("stories"):
            trainer, _, rate = row["entrant"].partition("-")
            name = _NAMES.get(row["entrant"], f"{trainer.upper()}, rate {rate}")
            found.setdefault((name, row["calls"]), {})[row["judge"]] = row
    return found


def _parts(rows: Sequence[Figures]) -> str:
    parts: dict[str, ByJudge] = {}
    for row in rows:
        if row["entrant"].startswith("stories: "):
            parts.setdefault(row["entrant"].removeprefix("stories: ").capitalize(), {})[row["judge"]] = row
    judges = sorted({judge for cells in parts.values() for judge in cells})
    lines = []
    for name, cells in parts.items():
        means = [_mean(cells, "win_rate", "**{:.3f}**", judges), _mean(cells, "kl", "{:.1f}", judges)]
        lines.append([name, *(_cell(cells, judge) for judge in judges), *means])
    return table(["Variant", *judges, "Mean", "KL"], lines)


def _cell(cells: ByJudge, judge: str) -> str:
    return f"{cells[judge]['win_rate']:.2f}" if judge in cells else "–"


def _mean(cells: ByJudge, figure: str, layout: str, judges: Sequence[str] = SIX) -> str:
    return layout.format(fmean(cells[judge][figure] for judge in judges)) if cells.keys() >= {*judges} else "–"


def plot(rows: Sequence[Figures], path: Path) -> None:
    curves: dict[str, dict[int, float]] = {}
    for (name, calls), cells in _entrants(rows).items():
        if cells.keys() >= {*SIX}:
            curves.setdefault(name.replace("`", ""), {})[calls] = fmean(cells[judge]["win_rate"] for judge in SIX)
    figure, panel = panels(1)
    figure.set_size_inches(7, 3.2)
    for (name, curve), marker in zip(curves.items(), "osD^vP*X", strict=False):
        if 0 in curve:
            panel.axhline(curve[0], color="grey", linestyle="--", label=name)
        else:
            panel.semilogx(*zip(*sorted(curve.items()), strict=True), marker=marker, label=name)
    panel.set(xlabel="judge calls", ylabel="held-out win rate, six judges", ylim=(0.5, None))
    panel.set_xticks([FEW_CALLS, CALLS], [FEW_CALLS, CALLS])
    panel.set_xticks([], minor=True)
    figure.legend(loc="outside right center", fontsize=9, frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    PAGE.write_text(fill_tables(PAGE.read_text(), tables(read_results(RESULTS))))
    plot(read_results(RESULTS), PAGE.parent / "images" / "preferences.png")
