"""JSON and JSON Lines. Either may stand in a file named like the other."""

import json
import re
from collections.abc import Iterator
from typing import Any

from rlhfcomp.data.columns import ColumnNames
from rlhfcomp.data.raw import RawRow, too_deep
from rlhfcomp.errors import UserError

_GAP = re.compile(r"[\s,]*")


def json_rows(text: str, name: str, names: ColumnNames) -> Iterator[RawRow]:
    """Values one after the other, which one pair of brackets may enclose."""
    decoder = json.JSONDecoder(strict=False)

    def skip(start: int) -> int:
        return _GAP.match(text, start).end()  # type: ignore[union-attr]

    position = skip(0)
    in_list = text.startswith("[", position) and not re.match(r"\[.*\][ \t]*\n\s*\[", text[position:])
    position, line, counted, number = skip(position + in_list), 1, 0, 0
    while position < len(text) and not (in_list and text[position] == "]"):
        line, counted, number = line + text.count("\n", counted, position), position, number + 1
        place = f"{name}, line {line}" + (f" (row {number})" if in_list else "")
        try:
            value, end = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            # An unfinished line of JSON Lines only fails on the next one.
            broken_off = not in_list and error.lineno > line and text[position + 1] != "\n"
            where = place if broken_off else f"{name}, line {error.lineno}, column {error.colno}"
            raise UserError(f"{where} is not valid JSON: {error.msg}. Correct or remove that row.") from None
        except RecursionError:
            raise too_deep(place) from None
        except ValueError as error:
            raise UserError(f"{place} is not valid JSON: {error}. Correct or remove that row.") from None
        position = skip(end)
        if number == 1 and not in_list and position == len(text) and (inner := _unwrap(value, names)):
            yield from (_row(item, f"{name}, row {index}", names) for index, item in enumerate(inner, start=1))
        else:
            yield _row(value, place, names)
    if in_list and text[position:].strip() != "]":
        raise UserError(f"{name} does not end with the ] that closes its list. Check that the file is whole.")


def _row(value: Any, place: str, names: ColumnNames) -> RawRow:
    return RawRow(place, value if isinstance(value, dict) else {names.usual("prompt"): value})


def _unwrap(value: Any, names: ColumnNames) -> list[Any] | None:
    """The rows of a file that is one object: {"data": [rows]}, or a list for each column."""
    if not isinstance(value, dict):
        return None
    lists = {key: items for key, items in value.items() if isinstance(items, list) and items}
    if not any(map(names.role_of, value)):
        return next(iter(lists.values())) if len(lists) == 1 else None
    texts = {key: items for key, items in lists.items() if names.role_of(key) not in (None, "turns")}
    if texts and all(isinstance(items[0], str | int) for items in texts.values()):
        if len({len(items) for items in texts.values()}) > 1:
            raise UserError(f"The lists under {', '.join(texts)} differ in length. Give each one entry a row.")
        return [dict(zip(texts, row, strict=True)) for row in zip(*texts.values(), strict=True)]
    return None
