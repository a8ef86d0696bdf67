"""A run's folder: who may use it, and whether a recipe continues what is in it."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from rlhfcomp import ranks
from rlhfcomp.errors import UserError
from rlhfcomp.feedback.protocol import Round
from rlhfcomp.storage import read_record, write_record
from rlhfcomp.tuning.layout import Layout
from rlhfcomp.tuning.recipe import Recipe

_OTHER_FOLDER = "give another folder with --output_dir"
_FREE_KEYS = ("output_dir", "trackers", "budget", "data.path", "generation.batch_tokens")
_FREE_JUDGE_KEYS = ("concurrency", "retries", "timeout", "port", "api_key_env")
"""These keys say how the work is done, not what its result is, so a resumed run may change them."""


class RunFolder(Layout):
    @classmethod
    @contextmanager
    def claim(cls, output_dir: str) -> Iterator[Self]:
        """Hold the folder for this run alone. A folder that nothing was written to does not stay behind."""
        folder = cls(Path(output_dir).expanduser())
        with ExitStack() as stack:
            ranks.on_main(lambda: stack.enter_context(folder._locked()))
            yield folder

    def earlier_plan(self, recipe: Recipe, data: str) -> tuple[list[Round], bool]:
        """The rounds that were planned here, and whether `recipe` has budget for more."""
        if not self._holds_work():
            return [], True
        manifest, stored = read_record(self.manifest), self.recipe()
        if changes := _changes(_flat(stored.model_dump(mode="json")), _flat(recipe.model_dump(mode="json"))):
            raise UserError(
                f"{self.path} already holds a run with another recipe:{''.join(changes)}\n"
                f"Undo that to continue the run, or {_OTHER_FOLDER}."
            )
        if manifest["data"] != data:
            raise UserError(f"The data has changed since the run in {self.path} began. Restore it, or {_OTHER_FOLDER}.")
        old, new = ((r.budget.judge_calls, r.budget.comparison_limit) for r in (stored, recipe))
        if new[0] < old[0] or new[1] < old[1]:
            raise UserError(
                f"{self.path} already holds a run with a larger budget: {old[0]} judge calls and {old[1]} "
                f"comparisons. Give at least that, or {_OTHER_FOLDER}."
            )
        if new == old and manifest["finished"]:
            raise UserError(
                f"{self.path} already holds a finished run, which is left as it is. "
                f"Raise the budget to extend it, or {_OTHER_FOLDER}."
            )
        return [Round(**planned) for planned in manifest["plan"]], new != old

    def record(self, recipe: Recipe, data: str, plan: Sequence[Round], finished: bool) -> None:
        if not self._holds_work():  # A calibration that is left over may be from another recipe.
            shutil.rmtree(self.checkpoints, ignore_errors=True)
        manifest = {"finished": finished, "recipe": recipe.model_dump(mode="json"), "data": data}
        write_record(self.manifest, manifest | {"plan": [asdict(planned) for planned in plan]})

    def _holds_work(self) -> bool:
        """A run that failed before its first verdict may start again with a corrected recipe."""
        return (
            self.adapter.exists() or any(self.path.glob("verdicts*.jsonl")) or any(self.checkpoints.glob("round-001.*"))
        )

    @contextmanager
    def _locked(self) -> Iterator[None]:
        if self.path.is_file():
            raise UserError(f"{self.path} is a file. Please {_OTHER_FOLDER}.")
        if self.manifest.exists():
            read_record(self.manifest)
        elif any(item.name not in (".lock", ".run.json.part") for item in self.path.glob("*")):
            raise UserError(f"{self.path} already holds files, and none is overwritten. Please {_OTHER_FOLDER}.")
        lock = FileLock(self.path / ".lock", timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise UserError(f"{self.path} is in use by another run. Wait for it, or {_OTHER_FOLDER}.") from None
        except OSError as error:
            raise UserError(f"Cannot write to {self.path}: {error.strerror}. Please {_OTHER_FOLDER}.") from None
        try:
            yield
        finally:
            lock.release()
            if not self.manifest.exists():
                with suppress(OSError):
                    Path(lock.lock_file).unlink(missing_ok=True)
                    self.path.rmdir()


def _flat(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        free = prefix + key in _FREE_KEYS or (prefix.endswith("judge.") and key in _FREE_JUDGE_KEYS)
        if not free:
            flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
    return [f"\n  {key} was {old.get(key)!r}, and is now {new.get(key)!r}" for key in changed]
