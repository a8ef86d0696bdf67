"""Progress against each cost: the median over seeds, in a band from the lower to the upper quartile."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rlhfcomp.ablation.measure import AXES
from rlhfcomp.ablation.sweep import Run
from rlhfcomp.ablation.tables import grouped
from rlhfcomp.errors import import_extra

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

_LABELS = {"points": "points evaluated", "judge_calls": "judge calls", "seconds": "processor seconds"}


def plot(runs: Sequence[Run], axis: str, path: Path) -> None:
    groups = grouped(runs)
    columns = 2 if len(groups) == 4 else min(3, len(groups))
    rows = math.ceil(len(groups) / columns)
    size = (max(6, 3.8 * columns), 2.7 * rows + 1)
    figure = import_extra("matplotlib.figure", "ablation").Figure(figsize=size, layout="constrained")
    for place, (problem, methods) in enumerate(groups.items(), start=1):
        panel = figure.add_subplot(rows, columns, place)
        curves = [[np.array(run["curve"])[:, [AXES.index(axis), -1]] for run in group] for group in methods.values()]
        for order, group in enumerate(curves):
            costs = np.unique(np.concatenate([curve[:, 0] for curve in group]))
            costs = costs[costs > 0]
            values = [curve[(np.searchsorted(curve[:, 0], costs, "right") - 1).clip(0), 1] for curve in group]
            low, middle, high = np.quantile(np.clip(values, 1e-16, 1e16), [0.25, 0.5, 0.75], axis=0)
            style = {
                "color": f"C{order}",
                "linewidth": 1.3 if order else 2.4,
                "marker": "o" if len(costs) == 1 else None,
            }
            panel.plot(costs, middle, **style)
            panel.fill_between(costs, low, high, color=f"C{order}", alpha=0.18, linewidth=0)
        is_loss = "kl" in next(iter(methods.values()))[0]
        panel.set_title(problem, fontsize=10, parse_math=False)
        panel.set(xlabel=_LABELS.get(axis, axis), ylabel="replay loss" if is_loss else "share of the gap left")
        panel.set(xscale="log" if any(len(line.get_xdata()) for line in panel.lines) else "linear")
        panel.set(yscale="linear" if is_loss else "log")
        # A method that runs away must not flatten the others.
        start, least = curves[0][0][0, 1], min(curve[:, 1].min() for group in curves for curve in group)
        panel.set_ylim(top=start + max(start - least, 1e-6) / 5 if is_loss else 2)
        if is_loss:
            panel.set_ylim(bottom=least - max(start - least, 1e-6) / 20)
        panel.grid(alpha=0.25)
    _add_legend(figure, panel.lines, list(methods))
    figure.savefig(path, dpi=90)


def _add_legend(figure: "Figure", lines: Sequence["Artist"], labels: list[str]) -> None:
    """In as many columns as fit."""
    for columns in range(len(labels), 0, -1):
        legend = figure.legend(lines, labels, loc="outside upper center", ncols=columns, frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
        if columns == 1 or legend.get_window_extent().width <= figure.bbox.width:
            return
        legend.remove()
