"""Prompts or pairs from `data.path`, with a count of what was skipped."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from rlhfcomp.data.columns import ColumnNames
from rlhfcomp.data.labels import label_key, meanings
from rlhfcomp.data.layouts import Row, Skip
from rlhfcomp.data.raw import check_limits
from rlhfcomp.data.records import Pair, Prompt
from rlhfcomp.data.settings import DataSettings
from rlhfcomp.data.sources import raw_rows
from rlhfcomp.errors import UserError

Record = TypeVar("Record")


@dataclass(frozen=True)
class Loaded(Generic[Record]):
    rows: list[Record]
    skipped: dict[str, int]
    """How many rows, by reason."""
    notes: list[str]
    """Sentences to show the user."""


def load_prompts(settings: DataSettings) -> Loaded[Prompt]:
    """A file of pairs also serves."""
    return _collect(*_read(settings), Row.prompt, settings.path, "prompts")


def load_pairs(settings: DataSettings) -> Loaded[Pair]:
    return _pairs(*_read(settings), settings)


def load_as_written(settings: DataSettings) -> Loaded[Pair] | Loaded[Prompt]:
    """Pairs if the file has them, and prompts otherwise."""
    rows, note = _read(settings)
    if any(row.reply_roles for row in rows):
        return _pairs(rows, note, settings)
    return _collect(rows, note, Row.prompt, settings.path, "prompts")


def _read(settings: DataSettings) -> tuple[list[Row], str | None]:
    names = ColumnNames(settings.columns)
    raw, note = raw_rows(settings, names)
    return [Row(check_limits(row), names) for row in raw], note


def _pairs(rows: list[Row], note: str | None, settings: DataSettings) -> Loaded[Pair]:
    winners: dict[str, int | None] = {}
    if labelled := [row for row in rows if row.reply_roles == ("first", "second")]:
        first, second, label = (labelled[0].columns[role] for role in ("first", "second", "label"))
        where = f"{settings.path}, column '{label}'"
        winners = meanings((row.cell("label") for row in labelled), first, second, settings.first_wins, where)

    def as_pair(row: Row) -> Pair:
        if not row.reply_roles:
            missing = {"chosen": "the rejected reply", "rejected": "the chosen reply", "first": "the label"}
            what = next((what for role, what in missing.items() if role in row.columns), "two replies")
            raise row.lacks(what, "data.columns.chosen and .rejected, or .first, .second and .label")
        prompt, replies = row.prompt(), row.replies()
        if row.reply_roles == ("chosen", "rejected"):
            return Pair(prompt, *replies)
        if not (key := label_key(row.cell("label"))):
            raise Skip("with no label")
        if key not in winners:
            raise UserError(
                f"{row.place}, column '{row.columns['label']}' holds {row.cell('label')!r:.40}, which names neither "
                "reply. Write A, B or tie, or set data.first_wins."
            )
        if (winner := winners[key]) is None:
            raise Skip("labelled as a tie")
        return Pair(prompt, replies[winner], replies[1 - winner])

    return _collect(rows, note, as_pair, settings.path, "pairs")


def _collect(
    rows: list[Row], note: str | None, convert: Callable[[Row], Record], name: str, kind: str
) -> Loaded[Record]:
    records, skipped, first_places = [], Counter[str](), dict[str, str]()
    for row in rows:
        try:
            records.append(convert(row))
        except Skip as reason:
            skipped[str(reason)] += 1
            first_places.setdefault(str(reason), row.place)
    messages = [
        f"Skipped {count:,} row{'s' * (count > 1)} {reason} (first: {first_places[reason]})."
        for reason, count in skipped.items()
    ]
    if not records:
        raise UserError(" ".join([f"{name} holds no {kind}.", *messages, "Give a file with at least one."]))
    return Loaded(records, dict(skipped), [note, *messages] if note else messages)
