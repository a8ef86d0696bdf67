"""`rlhfcomp chat`: try a run's adapter against its base model, in a browser."""

from collections.abc import Sequence
from pathlib import Path

from rlhfcomp.chat.settings import ChatConfig
from rlhfcomp.config.files import merge, nest, read_recipe
from rlhfcomp.config.flags import parse_flags, split_subject
from rlhfcomp.config.plugins import IN_MEMORY
from rlhfcomp.config.validation import validate
from rlhfcomp.errors import UserError
from rlhfcomp.runs.folder import RunFolder
from rlhfcomp.storage import read_record
from rlhfcomp.training.recipe import Recipe, stored_recipe

DESCRIPTION = (
    "Serve a page on 127.0.0.1 where the base and the tuned model answer your prompts side by side.\n"
    "RUN is a run's folder. Its own recipe supplies every key that you leave out."
)
_TUNING_ONLY = {*Recipe.model_fields} - {*ChatConfig.model_fields}


def run(argv: Sequence[str]) -> None:
    subject, flags = split_subject(argv)
    file, overrides = parse_flags(ChatConfig, flags, "rlhfcomp chat RUN", DESCRIPTION)
    if subject is None:
        raise UserError("Name the run's folder first, as in: rlhfcomp chat runs/demo")
    folder = _run_folder(Path(subject).expanduser())
    tuned = stored_recipe(folder)
    written, beside = read_recipe(file)
    changes = merge({key: value for key, value in written.items() if key not in _TUNING_ONLY}, nest(overrides))
    defaults = tuned.model_dump(mode="json", exclude=_TUNING_ONLY) | {"model": _base_model(folder, tuned)}
    config = validate(ChatConfig, merge(defaults, changes), "the settings", beside)
    if config.model == IN_MEMORY:
        raise UserError(f"The run in {folder.path} tuned a model in memory. Save that model, and give it as --model.")

    # torch and transformers take seconds to import, so the folder and the settings are checked first.
    from rlhfcomp.chat.server import serve_chat

    serve_chat(folder, config)


def _run_folder(path: Path) -> RunFolder:
    """The run's `adapter` folder stands for the run."""
    around = RunFolder(path.parent)
    folder = around if path == around.adapter and around.manifest.exists() else RunFolder(path)
    read_record(folder.manifest)
    if not folder.adapter.is_dir():
        raise UserError(f"The run in {path} has no adapter yet. Resume it with the command that started it.")
    return folder


def _base_model(folder: RunFolder, tuned: Recipe) -> str:
    """The recipe's path may be relative to where the run began. The summary says where that model really was."""
    found = read_record(folder.summary)["base_model"] if folder.summary.exists() else ""
    return found if found and Path(found, "config.json").is_file() else tuned.model
