"""Read and write files so that they survive a crash and carry their format's version."""

import errno
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rlhfcomp.errors import UserError

FORMAT_VERSION = 6


def check_version(record: Mapping[str, Any], path: Path) -> None:
    version = record.get("format_version")
    if not isinstance(version, int):
        raise UserError(f"{path} has no format_version, so rlhfcomp did not write it. Choose another folder.")
    if version > FORMAT_VERSION:
        raise UserError(
            f"{path} has format {version}, from a newer rlhfcomp; this one reads up to format {FORMAT_VERSION}. "
            "Upgrade rlhfcomp to open it."
        )


def write_atomically(path: Path, content: bytes) -> None:
    """Readers see the old file or the new one, never a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_record(path: Path, record: Mapping[str, Any]) -> None:
    write_atomically(path, json.dumps({"format_version": FORMAT_VERSION, **record}, indent=2).encode() + b"\n")


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Give the folder of a run.") from None
    except ValueError as error:
        raise UserError(f"{path} is damaged: {error}. Restore it from a copy.") from None
    check_version(record if isinstance(record, dict) else {}, path)
    return record


def as_lines(records: list[dict[str, Any]]) -> bytes:
    return "".join(json.dumps({**record, "format_version": FORMAT_VERSION}) + "\n" for record in records).encode()


def append_lines(path: Path, records: list[dict[str, Any]]) -> None:
    """Add JSON Lines, after cutting off a line that a crash left unfinished."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file:
        if file.tell():
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                file.seek(0)
                file.truncate(file.read().rfind(b"\n") + 1)
        file.write(as_lines(records))
        file.flush()
        os.fsync(file.fileno())


def read_lines(path: Path) -> list[dict[str, Any]]:
    """The finished lines of a JSON Lines file, which need not exist."""
    records = []
    for number, line in enumerate(path.read_bytes().split(b"\n")[:-1] if path.exists() else [], start=1):
        try:
            record = json.loads(line) if line.strip() else None
        except ValueError:
            raise UserError(f"Line {number} of {path} is damaged. Delete that line, and run again.") from None
        if record is not None:
            check_version(record if isinstance(record, dict) else {}, path)
            records.append(record)
    return records


@contextmanager
def explaining_disk_errors(folder: Path) -> Iterator[None]:
    """Turn a full or read-only disk into a message."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES):
            raise
        raise UserError(
            f"Cannot write to {folder}: {error.strerror}. Make room on the disk, or allow writing, "
            "and the same command resumes the run."
        ) from error
