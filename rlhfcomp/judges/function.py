"""The `function` judge: the user's own `score(prompts, replies)`."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rlhfcomp.config.plugins import blaming, load_reference
from rlhfcomp.data.records import Prompt
from rlhfcomp.judges.scoring import Scorer

RewardFunction = Callable[[list[str], list[str]], Any]


def load_function(reference: str) -> Scorer:
    return as_scorer(load_reference(reference), reference)


def as_scorer(function: RewardFunction, name: str) -> Scorer:
    def score(prompts: Sequence[Prompt], replies: Sequence[str]) -> Any:
        with blaming(f"The reward function {name}"):
            scores = function([prompt.text for prompt in prompts], list(replies))
            return list(scores) if isinstance(scores, Iterator) else scores

    return score
