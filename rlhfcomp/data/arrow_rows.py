"""Parquet files, folders saved by `datasets`, and data sets on the hub."""

import io
from collections.abc import Iterator
from pathlib import Path

from rlhfcomp.data.columns import ColumnNames
from rlhfcomp.data.raw import RawRow
from rlhfcomp.data.settings import DataSettings
from rlhfcomp.errors import UserError, first_line, import_extra, suggest


def parquet_rows(content: bytes, name: str, names: ColumnNames) -> Iterator[RawRow]:
    arrow, parquet = import_extra("pyarrow", "data"), import_extra("pyarrow.parquet", "data")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        rows = file.read(_used(file.schema_arrow.names, name, names), use_threads=False).to_pylist()
    except (arrow.ArrowException, OSError) as error:
        raise UserError(f"Cannot read {name} as Parquet: {first_line(error)} Check that the file is whole.") from error
    return (RawRow(f"{name}, row {number}", row) for number, row in enumerate(rows, start=1))


def dataset_rows(settings: DataSettings, names: ColumnNames) -> Iterator[RawRow]:
    datasets, name = import_extra("datasets", "data"), settings.path
    saved = any((Path(name) / marker).is_file() for marker in ("state.json", "dataset_dict.json"))
    try:
        found = datasets.load_from_disk(name) if saved else datasets.load_dataset(name, settings.subset)
    except Exception as error:  # The hub, Arrow and the file system each raise their own types.
        what = "a folder of data" if Path(name).is_dir() else "a data set on the hub, and there is no such file"
        raise UserError(f"Cannot load {name} as {what}: {first_line(error)} Check data.path.") from error
    if isinstance(found, dict):
        split = settings.split or (next(iter(found)) if len(found) == 1 else "train")
        if split not in found:
            raise UserError(f"{name} has no split '{split}'. Set data.split. {suggest(split, found)}")
        found = found[split]
    rows = found.with_format(None).select_columns(_used(found.column_names, name, names))
    return (RawRow(f"{name}, row {number}", row) for number, row in enumerate(rows, start=1))


def _used(columns: list[str], name: str, names: ColumnNames) -> list[str]:
    """Other columns may hold images or sound. With none known, all stay, for the message that lists them."""
    return list(dict.fromkeys(names.assign(columns, name).values())) or columns
