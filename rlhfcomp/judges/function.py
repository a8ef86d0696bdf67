"""The `function` judge: the user's own `score(prompts, replies)`."""

import runpy
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from rlhfcomp.data.records import Prompt
from rlhfcomp.errors import UserError, suggest
from rlhfcomp.judges.scoring import Scorer

RewardFunction = Callable[[list[str], list[str]], Any]


def load_function(reference: str) -> Scorer:
    """The function named by FILE.py:NAME or MODULE:NAME."""
    source, _, name = reference.rpartition(":")
    with _blaming(f"Loading {source}"):
        namespace = _run_file(Path(source)) if source.endswith(".py") else vars(import_module(source))
    if not callable(namespace.get(name)):
        functions = [key for key, value in namespace.items() if callable(value) and not key.startswith("_")]
        hint = suggest(name, functions) if functions else f"Define {name}(prompts, replies) there."
        raise UserError(f"{source} has no function '{name}'. {hint}")
    return as_scorer(namespace[name], reference)


def as_scorer(function: RewardFunction, name: str) -> Scorer:
    def score(prompts: Sequence[Prompt], replies: Sequence[str]) -> Any:
        with _blaming(f"The reward function {name}"):
            scores = function([prompt.text for prompt in prompts], list(replies))
            return list(scores) if isinstance(scores, Iterator) else scores

    return score


def _run_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise UserError(f"There is no file {path}. Check judge.function.")
    # Like a script, the file may import its neighbours.
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    return runpy.run_path(str(path))


@contextmanager
def _blaming(subject: str) -> Iterator[None]:
    """Report an error in the user's code by its line, in place of a traceback through ours."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [frame for frame in frames if frame.filename != __file__ and Path(frame.filename).is_file()]
        theirs = [
            frame for frame in theirs if not frame.filename.startswith(str(Path(traceback.__file__).parent))
        ]
        place = f" ({theirs[0].filename}, line {theirs[0].lineno})" if theirs else ""
        raise UserError(
            f"{subject} raised {type(error).__name__}: {error}{place}. Correct that, and run again."
        ) from error
