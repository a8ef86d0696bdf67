"""The tables and the plot, from the raw figures. Run by itself, it writes them into the manual."""

import json
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

from benchmarks.cells import Figures, fill_tables, table
from benchmarks.fits import panels
from benchmarks.preferences.parts import PARTS, STORY_JUDGES
from benchmarks.preferences.tasks import SIX

RESULTS = Path(__file__).with_name("results.jsonl")
PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
_JOBS = ("sentiment", "format", "sums", "objects", "whole replies")
_NAMES = {"default": "rlhfcomp", "system-prompt": "A system prompt"}
_LITTLE_KL = 0.5


def read_results(path: Path) -> list[Figures]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def tables(rows: Sequence[Figures]) -> dict[str, str]:
    """By the names that mark their places in the manual. A dash is a cell that has not been measured."""
    random = [row["tuning_kl"] for row in rows if row["job"] == "random"]
    spent = [str(len(random)), str(sum(kl < _LITTLE_KL for kl in random)), f"{max(random, default=0):.2f}"]
    return {
        "jobs": _jobs(rows),
        "six": _six(rows),
        "random": table(["Seeds", f"Under {_LITTLE_KL} nats", "Largest KL"], [spent]),
    }


def _grouped(rows: Sequence[Figures], *keys: str) -> dict[tuple, list[Figures]]:
    groups: dict[tuple, list[Figures]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _name(entrant: str) -> str:
    trainer, _, rate = entrant.partition("-")
    return _NAMES.get(entrant, f"{trainer.upper()}, rate {rate}")


def _mean(rows: Sequence[Figures], figure: str, layout: str = "{:.2f}") -> str:
    return layout.format(fmean(row[figure] for row in rows)) if rows and all(figure in row for row in rows) else "–"


def _contenders(rows: Sequence[Figures]) -> list[list[Figures]]:
    """Each entrant's seeds. Of GRPO's rates, only the one with the best win rate stays."""
    entrants = sorted(_grouped(rows, "entrant").items())
    rates = [seeds for (name,), seeds in entrants if name.startswith("grpo")]
    best = sorted(rates, key=lambda seeds: fmean(row["win_rate"] for row in seeds))[-1:]
    return [seeds for (name,), seeds in entrants if not name.startswith("grpo")] + best


def _jobs(rows: Sequence[Figures]) -> str:
    settings = _grouped([row for row in rows if row["job"] in _JOBS], "job", "calls", "max_kl")
    lines = []
    for job, calls, max_kl in sorted(settings, key=lambda key: (_JOBS.index(key[0]), key[1], key[2] or 99)):
        tried = sum(name.startswith("grpo") for (name,) in _grouped(settings[job, calls, max_kl], "entrant"))
        for seeds in _contenders(settings[job, calls, max_kl]):
            name = _name(seeds[0]["entrant"]) + (
                f" (of {tried} tried)" if seeds[0]["entrant"].startswith("grpo") else ""
            )
            score = f"{_mean(seeds, 'base_score')} → {_mean(seeds, 'score')}"
            setting = [job.capitalize(), str(calls), f"{max_kl:g}" if max_kl else "none", name, str(len(seeds))]
            shape = [_mean(seeds, "kl", "{:.1f}"), _mean(seeds, "repetition", "{:.0%}")]
            lines.append([*setting, _mean(seeds, "win_rate"), score, *shape])
    header = ["Job", "Calls", "`max_kl`", "Method", "Seeds", "Win rate", "Mean score", "KL", "Repetition"]
    return table(header, lines)


def _six(rows: Sequence[Figures]) -> str:
    entrants = _grouped([row for row in rows if row["job"] in SIX], "calls", "entrant")
    lines = []
    for calls, entrant in sorted(entrants, key=lambda key: (-key[0], key[1])):
        cells = [[row for row in entrants[calls, entrant] if row["job"] == judge] for judge in SIX]
        seeds = min(map(len, cells))
        whole = [row for rows_of_judge in cells for row in rows_of_judge[:seeds]]
        means = [_mean(whole, "shared_noise_win_rate", "**{:.3f}**"), _mean(whole, "win_rate", "{:.3f}")]
        shape = [_mean(whole, "kl", "{:.1f}"), _mean(whole, "repetition", "{:.1%}")]
        shared = [_mean(rows_of_judge, "shared_noise_win_rate") for rows_of_judge in cells]
        lines.append([_name(entrant), str(calls), str(max(seeds, 1)), *shared, *means, *shape])
    return table(["Method", "Calls", "Seeds", *SIX, "Mean", "With independent noise", "KL", "Repetition"], lines)


def parts_table(rows: Sequence[Figures]) -> str:
    """Each variant's win rate, with its KL in brackets. The benchmark prints it."""
    lines = []
    for part in PARTS:
        own = [row for row in rows if row["entrant"] == f"part: {part}"]
        cells = [[row for row in own if row["job"] == f"stories: {judge}"] for judge in STORY_JUDGES]
        both = [f"{_mean(seeds, 'win_rate')} ({_mean(seeds, 'kl', '{:.1f}')})" for seeds in cells]
        lines.append([part.capitalize(), str(min(map(len, cells))), *both, _mean(own, "win_rate", "**{:.3f}**")])
    return table(["Variant", "Seeds", *STORY_JUDGES, "Mean"], lines)


def plot(rows: Sequence[Figures], path: Path) -> None:
    """For each job that GRPO ran on too: our win rate beside that of its best rate."""
    settings = _grouped([row for row in rows if row["job"] in _JOBS and row["max_kl"]], "job", "calls", "max_kl")
    pairs = {key: found for key in sorted(settings) if len(found := _contenders(settings[key])) == 2}
    figure, panel = panels(1)
    figure.set_size_inches(7, 1.2 + 0.45 * len(pairs))
    for side, name in enumerate(["rlhfcomp", "GRPO, at the best rate tried"]):
        rates = [fmean(row["win_rate"] for row in found[side]) for found in pairs.values()]
        places = [place + 0.38 * side - 0.19 for place in range(len(pairs))]
        bars = panel.barh(places, rates, 0.36, label=name)
        panel.bar_label(bars, [f"{rate:.2f}" for rate in rates], padding=3, fontsize=8)
    panel.set_yticks(range(len(pairs)), [f"{job}, {calls} calls, max_kl {kl:g}" for job, calls, kl in pairs])
    panel.set(xlabel="held-out win rate against the base model", xlim=(0, 1), ylim=(len(pairs) - 0.5, -0.5))
    panel.axvline(0.5, color="grey", linewidth=0.8, linestyle="--")  # No gain.
    figure.legend(loc="outside upper right", ncols=2, fontsize=9, frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    PAGE.write_text(fill_tables(PAGE.read_text(), tables(read_results(RESULTS))))
    plot(read_results(RESULTS), PAGE.parent / "images" / "preferences.png")
