"""CSV, TSV and workbooks. The header is the first row with a known column, so a title may stand above it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from rlhfcomp.data.columns import ColumnNames
from rlhfcomp.data.raw import MAX_ROW_CHARACTERS, RawRow, too_large
from rlhfcomp.errors import UserError, first_line, import_extra, suggest

Line = tuple[int, list[str]]

_HEADER_WITHIN = 50
_DELIMITERS = ",;\t|"


def delimited_rows(text: str, name: str, names: ColumnNames, usual: str) -> Iterator[RawRow]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)

    def header_under(delimiter: str) -> tuple[int, int, list[str]]:
        reader = csv.reader(io.StringIO(text[: 2**16]), delimiter=delimiter)
        return _find_header(list(islice(enumerate(reader), _HEADER_WITHIN)), names)

    delimiter = declared[1] if declared else max(usual + _DELIMITERS, key=lambda option: header_under(option)[0])
    header = header_under(delimiter)[2]
    # Spaces around a reply can matter, so they go only where the header shows that every cell is padded.
    padded = len(header) > 1 and all(cell[:1] == " " for cell in header[1:] if cell)
    options: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": padded}
    try:
        lines = _parse(text, name, options)
    except UserError:
        if delimiter != "\t":
            raise
        lines = _parse(text, name, options | {"quoting": csv.QUOTE_NONE})  # Many TSV files never quote.
    if padded:
        lines = [(number, [cell.strip() for cell in cells]) for number, cells in lines]
    return _rows(lines, f"{name}, line", names)


def workbook_rows(content: bytes, name: str, names: ColumnNames, sheet: str | None) -> Iterator[RawRow]:
    openpyxl = import_extra("openpyxl", "data")
    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {page.title: _sheet_lines(page) for page in book.worksheets if sheet or page.sheet_state == "visible"}
    except Exception as error:  # A damaged archive fails in zipfile, the XML parser or openpyxl.
        raise UserError(f"Cannot read {name} as a workbook: {first_line(error)} Save it again as xlsx.") from error
    if sheet and sheet not in sheets:
        raise UserError(f"{name} has no sheet '{sheet}'. {suggest(sheet, sheets)}")
    fitting = [sheet] if sheet else [title for title, lines in sheets.items() if _find_header(lines, names)[0]]
    if len(fitting) > 1:
        raise UserError(f"{name} has rows on the sheets {', '.join(fitting)}. Choose one with data.sheet.")
    title = (fitting or list(sheets))[0]
    return _rows(sheets[title], f"{name}, sheet {title}, row", names)


def _sheet_lines(page: Any) -> list[Line]:
    unescape = import_extra("openpyxl.utils.escape", "data").unescape
    page.reset_dimensions()  # Some programs store a wrong size.

    def as_text(cell: object) -> str:
        whole = isinstance(cell, float) and cell.is_integer()
        return "" if cell is None else re.sub(r"\r\n?", "\n", unescape(f"{cell:.0f}" if whole else str(cell)))

    rows = [list(map(as_text, cells)) for cells in page.iter_rows(values_only=True)]
    width = max(map(len, rows), default=0)
    return [(number, cells + [""] * (width - len(cells))) for number, cells in enumerate(rows, start=1)]


def _parse(text: str, name: str, options: dict[str, Any]) -> list[Line]:
    reader, lines, number = csv.reader(io.StringIO(text), strict=True, **options), [], 1
    try:
        for cells in reader:
            lines.append((number, cells))
            number = reader.line_num + 1
    except csv.Error as error:
        if "field limit" in str(error):
            raise too_large(f"{name}, line {number}") from None
        raise UserError(
            f'{name}, line {number} has a quote that is not closed ({error}). Inside a quoted cell, write " as "".'
        ) from None
    return lines


def _find_header(lines: Sequence[Line], names: ColumnNames) -> tuple[int, int, list[str]]:
    """How many columns are known, the header's index, and its cells."""
    known = [sum(bool(names.role_of(cell)) for cell in cells) for _, cells in lines[:_HEADER_WITHIN]]
    if not any(known):
        return 0, 0, []
    index = known.index(max(known))
    return known[index], index, lines[index][1]


def _rows(lines: Iterable[Line], place: str, names: ColumnNames) -> Iterator[RawRow]:
    filled = [(number, cells) for number, cells in lines if any(cell.strip() for cell in cells)]
    if not filled:
        return
    _, index, _ = _find_header(filled, names)
    top, header = filled[index]
    header = [cell.strip() for cell in header]
    names.assign(header, f"{place} {top}")
    for number, cells in filled[index + 1 :]:
        if any(cell.strip() for cell in cells[len(header) :]):
            raise UserError(
                f"{place} {number} has {len(cells)} cells, but the header has {len(header)}. "
                "Put quotes around text that holds the separator."
            )
        if [cell.strip() for cell in cells] != header:  # Joined files repeat their header.
            yield RawRow(f"{place} {number}", dict(zip(header, cells + [""] * len(header), strict=False)))
