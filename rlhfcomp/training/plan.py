"""A run's plan of rounds in its folder, and whether a recipe continues that plan."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from rlhfcomp.config.validation import S
from rlhfcomp.data.settings import DataSettings
from rlhfcomp.errors import UserError
from rlhfcomp.feedback.base import Round
from rlhfcomp.runs.folder import USE_ANOTHER_FOLDER, RunFolder
from rlhfcomp.storage import read_record, write_record
from rlhfcomp.training.recipe import Recipe, stored_recipe

# The data's fingerprint shows whether these keys changed the rows.
_DATA_KEYS = [f"data.{key}" for key in DataSettings.model_fields if key != "held_out"]
_FREE_KEYS = (
    "output_dir",
    "trackers",
    "budget",
    "sampler",
    "generation.batch_tokens",
    "evaluation.strengths",
    *_DATA_KEYS,
)
_FREE_JUDGE_KEYS = ("concurrency", "retries", "timeout", "port", "api_key_env")
"""These keys say how the work is done, not what its result is, so a resumed run may change them."""
_LEFT_OPEN = {
    "generation": ("date", "legacy", "max_new_tokens"),
    "replay": ("replies_per_prompt",),
    "verdict_tr": ("curvature",),
}
"""By section, the keys that a run chooses for itself, or whose default has changed since an earlier release."""


def save_plan(folder: RunFolder, recipe: Recipe, fingerprint: str, plan: Sequence[Round], finished: bool) -> None:
    """Write run.json. `fingerprint` is that of the data."""
    if not folder.holds_work():  # A calibration that is left over may be from another recipe.
        shutil.rmtree(folder.checkpoints, ignore_errors=True)
    manifest = {"finished": finished, "recipe": recipe.model_dump(mode="json"), "data": fingerprint}
    manifest |= {"first_format": folder.first_format(), "plan": [asdict(planned) for planned in plan]}
    write_record(folder.manifest, manifest)


def continued_recipe(folder: RunFolder, recipe: Recipe) -> Recipe:
    """Where the recipe leaves a choice open, a run keeps the one that it began with."""
    if not folder.holds_work():
        return recipe
    stored = stored_recipe(folder)
    dtype = stored.dtype if recipe.dtype == "auto" else recipe.dtype
    sections = {
        name: _filled_in(getattr(recipe, name), getattr(stored, name), keys) for name, keys in _LEFT_OPEN.items()
    }
    recipe = _filled_in(recipe, stored, ["max_kl"]).model_copy(update={"dtype": dtype, **sections})
    if not recipe.takes_default_method or (stored.adapter.kind, stored.optimizer.method) != ("steer", "posterior-tr"):
        return recipe
    adapter = stored.adapter.model_copy(update={"start": recipe.adapter.start})
    return recipe.model_copy(update={"adapter": adapter, "optimizer": stored.optimizer})


def _filled_in(given: S, stored: S, keys: Sequence[str]) -> S:
    """`given`, with the stored value for each of these keys that it leaves out."""
    named = given.model_dump(include=set(keys), exclude_unset=True, exclude_none=True)
    return given.model_copy(update={key: getattr(stored, key) for key in keys if key not in named})


def load_plan(folder: RunFolder, recipe: Recipe, fingerprint: str) -> tuple[list[Round], bool]:
    """The rounds that were planned in the folder, and whether `recipe` has budget for more.

    Raises an error unless the recipe and the data are those of the stored run.
    """
    if not folder.holds_work():
        return [], True
    manifest, stored = read_record(folder.manifest), stored_recipe(folder)
    if changes := _changes(_flat(stored.model_dump(mode="json")), _flat(recipe.model_dump(mode="json"))):
        raise UserError(
            f"{folder.path} already holds a run with another recipe:{''.join(changes)}\n"
            f"Undo that to continue the run, or {USE_ANOTHER_FOLDER}."
        )
    if manifest["data"] != fingerprint:
        raise UserError(
            f"The data has changed since the run in {folder.path} began. Restore it, or {USE_ANOTHER_FOLDER}."
        )
    old, new = ((budget.judge_calls, budget.comparison_limit) for budget in (stored.budget, recipe.budget))
    if new[0] < old[0] or new[1] < old[1]:
        raise UserError(
            f"{folder.path} already holds a run with a larger budget: {old[0]} judge calls and {old[1]} "
            f"comparisons. Give at least that, or {USE_ANOTHER_FOLDER}."
        )
    if new == old and manifest["finished"]:
        raise UserError(
            f"{folder.path} already holds a finished run, which is left as it is. "
            f"Raise the budget to extend it, or {USE_ANOTHER_FOLDER}."
        )
    return [Round(**planned) for planned in manifest["plan"]], new != old


def _flat(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The keys that a resumed run must keep, by their dotted names."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        free = prefix + key in _FREE_KEYS or (
            "judge." in prefix and "options." not in prefix and key in _FREE_JUDGE_KEYS
        )
        if key == "judges" and isinstance(value, list):
            value = {str(number): judge for number, judge in enumerate(value, start=1)}
        if not free:
            flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
    return [f"\n  {key} was {old.get(key)!r}, and is now {new.get(key)!r}" for key in changed]
