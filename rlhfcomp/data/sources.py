"""From `data.path` to raw rows: which format it is, and who reads it."""

import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from rlhfcomp.data.arrow_rows import dataset_rows, parquet_rows
from rlhfcomp.data.columns import ColumnNames
from rlhfcomp.data.decoding import decode
from rlhfcomp.data.json_rows import json_rows
from rlhfcomp.data.raw import MAX_FILE_BYTES, MAX_ROW_CHARACTERS, RawRow, too_large
from rlhfcomp.data.settings import DataSettings
from rlhfcomp.data.tables import delimited_rows, workbook_rows
from rlhfcomp.errors import UserError

_JSON, _TABLES = (".json", ".jsonl", ".ndjson"), {".csv": ",", ".tsv": "\t", ".tab": "\t"}
_FILE_SUFFIXES = (*_JSON, *_TABLES, ".txt", ".parquet", ".xlsx", ".xls", ".gz")
_BLOCK = 8 * MAX_ROW_CHARACTERS


def raw_rows(settings: DataSettings, names: ColumnNames) -> tuple[Iterator[RawRow], str | None]:
    """The rows, and a note on how the file was decoded."""
    path, name = Path(settings.path), settings.path
    if path.is_dir() or (not path.exists() and _could_be_on_the_hub(path)):
        return dataset_rows(settings, names), None
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    content = _read(path, by_line=suffix in (".jsonl", ".ndjson", ".txt", *_TABLES))
    if content.startswith(b"PAR1") or suffix == ".parquet":
        return parquet_rows(content, name, names), None
    if content.startswith(b"PK\x03\x04") or suffix in (".xlsx", ".xls"):
        return workbook_rows(content, name, names, settings.sheet), None

    text, note = decode(content, name, settings.encoding)
    if suffix in _JSON or re.match(r'\s*(\{\s*"|\[\s*\{)', text):
        return json_rows(text, name, names), note
    first_line = re.match(r"\s*(.*)", text)[1][:1000]  # type: ignore[index]
    cells = re.split(r"[\t,;]", first_line)
    if suffix in _TABLES or sum(bool(names.role_of(cell)) for cell in cells) > (0 if "\t" in first_line else 1):
        return delimited_rows(text, name, names, _TABLES.get(suffix, "\t")), note
    lines = enumerate(text.split("\n"), start=1)
    column = names.usual("prompt")
    return (RawRow(f"{name}, line {number}", {column: line.strip()}) for number, line in lines if line.strip()), note


def _could_be_on_the_hub(path: Path) -> bool:
    is_id = re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", path.as_posix())
    return bool(is_id) and not path.name.lower().endswith(_FILE_SUFFIXES) and not path.parent.is_dir()


def _read(path: Path, by_line: bool) -> bytes:
    """In blocks, so that a huge file or line is refused before it fills the memory."""
    blocks: list[bytes] = []
    try:
        with path.open("rb") as file:
            stream = gzip.open(file) if file.peek(2).startswith(b"\x1f\x8b") else file  # noqa: SIM115
            while block := stream.read(_BLOCK):
                if by_line and len(block) == _BLOCK and b"\n" not in block and b"\r" not in block:
                    raise too_large(f"{path}, line {1 + sum(earlier.count(10) for earlier in blocks)}")
                blocks.append(block)
                if len(blocks) * _BLOCK > MAX_FILE_BYTES + _BLOCK:
                    raise UserError(f"{path} is over the limit of 1 GiB. Give a part of it: tuning needs few rows.")
    except FileNotFoundError:
        raise UserError(f"There is no file {path}. Check data.path.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(f"Cannot read {path}: {error}. Check that the file is whole and readable.") from None
    return b"".join(blocks)
