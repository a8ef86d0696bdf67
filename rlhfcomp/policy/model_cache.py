"""The folder in which converted models are kept."""

import os
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from filelock import FileLock

from rlhfcomp.errors import UserError


def cache_root() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "rlhfcomp"
    return Path(os.environ.get("RLHFCOMP_CACHE") or default).expanduser().absolute()


def cached_folder(name: str, fill: Callable[[Path], None]) -> Path:
    """The named folder, filled on first use. It appears whole or not at all."""
    root = cache_root()
    folder = root / name
    if folder.is_dir():
        return folder
    try:
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / f"{name}.lock"), TemporaryDirectory(dir=root) as scratch:
            if not folder.is_dir():
                draft = Path(scratch) / name
                draft.mkdir()
                fill(draft)
                draft.rename(folder)
    except OSError as error:
        raise UserError(
            f"Cannot write the model cache {root}: {error}. Set RLHFCOMP_CACHE to a folder with free space."
        ) from error
    return folder
