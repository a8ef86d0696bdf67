"""The geometry of the report's line charts. The template draws them as inline SVG."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

WIDTH, HEIGHT = 400, 220
LEFT, RIGHT, TOP, BOTTOM = 44, 376, 12, 180


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    points: list[tuple[float, float]]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    reference: float | None
    """The height of a dashed line."""
    x_label: str = "judge calls"
    error_bars: Sequence[tuple[float, ...]] = ()
    """Each is an x and two heights."""


@dataclass(frozen=True)
class _Axes:
    """From values to the picture's coordinates."""

    right: float
    low: float
    high: float

    def across(self, x: float) -> float:
        return round(LEFT + (RIGHT - LEFT) * x / self.right, 1)

    def up(self, y: float) -> float:
        return round(BOTTOM - (BOTTOM - TOP) * (y - self.low) / (self.high - self.low), 1)


def strength_chart(points: Sequence[Mapping[str, Any]]) -> Chart:
    """At strength 0 the two replies are equal, so the curve starts at 0.5."""
    lowest = min(0.25, math.floor(4 * min(point["win_rate_interval"][0] for point in points)) / 4)
    axes, strengths = _Axes(points[-1]["strength"], lowest, 1), [0, *(point["strength"] for point in points)]
    return Chart(
        "Win rate against strength",
        "Bars are 95% intervals. Dashed: no change.",
        points=[(LEFT, axes.up(0.5)), *((axes.across(p["strength"]), axes.up(p["win_rate"])) for p in points)],
        x_ticks=[(axes.across(strength), f"{strength:g}") for strength in strengths],
        y_ticks=[(axes.up(quarter / 4), f"{quarter / 4:g}") for quarter in range(5) if quarter / 4 >= lowest],
        reference=axes.up(0.5),
        x_label="strength",
        error_bars=[(axes.across(p["strength"]), *map(axes.up, p["win_rate_interval"])) for p in points],
    )


def progress_charts(summary: Mapping[str, Any]) -> list[Chart]:
    """Figures from tuning prompts alone, against judge calls."""
    rounds, total = summary["rounds"], summary["judge_calls"]
    if not total:
        return []
    trail = [point for record in rounds for point in record.get("trail", [])]
    # A round's verdicts test the adapter that the calls before that round had bought.
    agreement = [
        (before["judge_calls"], after["agreement"]) for before, after in pairwise(rounds) if "agreement" in after
    ]
    tests = [
        (before["judge_calls"], after["step_win_rate"]) for before, after in pairwise(rounds) if "last_step" in after
    ]
    charts = []
    if tests:
        caption = "Each step's win rate against the adapter before it, on the next round's verdicts. Dashed: no change."
        charts.append(_chart("Tests of the steps", caption, tests, total, (0.25, 1), 0.5))
    if agreement:
        caption = "How many of the next round's verdicts the adapter ranked right. Dashed: chance."
        charts.append(_chart("Agreement with new verdicts", caption, [(0, 0.5), *agreement], total, (0.25, 1), 0.5))
    if trail:
        caption = "The cosine between the adapter so far and the last one. It levels off once duels add little."
        alignment = [(point["judge_calls"], point["alignment"]) for point in trail]
        charts.append(_chart("Direction found", caption, alignment, total, (0, 1), None))
    kl = [(0, 0.0), *((point["judge_calls"], point["kl"]) for point in trail or rounds)]
    caption = "Nats per reply, as estimated while tuning. Dashed: max_kl."
    return [*charts, _chart("KL from the base model", caption, kl, total, (0, summary["max_kl"]), summary["max_kl"])]


def _chart(
    title: str,
    caption: str,
    values: Sequence[tuple[float, float]],
    total: int,
    span: tuple[float, float],
    reference: float | None,
) -> Chart:
    axes = _Axes(total, min(span[0], *(y for _, y in values)), max(span[1], *(y for _, y in values)))
    heights = sorted({*span, (span[0] + span[1]) / 2 if reference in (None, *span) else reference or 0})
    return Chart(
        title,
        caption,
        points=[(axes.across(x), axes.up(y)) for x, y in values],
        x_ticks=[(axes.across(calls), f"{calls:,}") for calls in sorted({total * part // 4 for part in range(5)})],
        y_ticks=[(axes.up(value), f"{value:.3g}") for value in heights],
        reference=None if reference is None else axes.up(reference),
    )
