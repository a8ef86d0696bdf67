"""Power laws, fitted and drawn."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rlhfcomp.errors import import_extra


def output_folder(description: str | None) -> Path:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path("runs/benchmarks"), help="the folder for the plot")
    (folder := parser.parse_args().output).mkdir(parents=True, exist_ok=True)
    return folder


def panels(count: int) -> tuple[Any, Any]:
    figure = import_extra("matplotlib.figure", "ablation").Figure(figsize=(5 * count, 3.8), layout="constrained")
    return figure, figure.subplots(1, count)


def draw_fit(panel: Any, name: str, x: Sequence[float], y: Sequence[float], bound: float | None = None) -> None:
    """The measurements, labelled with their fitted exponent. A bound's slope is dashed, from the first point."""
    exponent = np.polyfit(np.log(x), np.log(y), 1)[0]
    (line,) = panel.loglog(x, y, "o-", label=f"{name}: exponent {exponent:.2f}")
    if bound is not None:
        panel.loglog(
            x, y[0] * (np.array(x) / x[0]) ** bound, "--", color=line.get_color(), label=f"its bound: {bound:g}"
        )
    panel.set_xticks(x, [f"{value:g}" for value in x])
    panel.set_xticks([], minor=True)
    panel.legend(fontsize=8)
    print(f"{panel.get_title()}; {name}: exponent {exponent:.2f}, from {dict(zip(x, map(round, y), strict=True))}")
