"""Which of two replies a label names. That can depend on the file's other labels."""

from collections.abc import Iterable

from rlhfcomp.data.raw import column_key
from rlhfcomp.errors import UserError

_TIES = {"tie", "tiebothbad", "draw", "equal", "same", "both", "neither", "bothbad", "0.5"}
_WORDS = (("a", "b"), ("modela", "modelb"), ("first", "second"), ("left", "right"))


def label_key(label: object) -> str:
    try:
        return f"{float(label):g}"  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return "" if label is None else column_key(str(label))


def meanings(
    labels: Iterable[object], first: str, second: str, first_wins: str | None, where: str
) -> dict[str, int | None]:
    """For each label that can be read, the winner's index, or None for a tie."""
    seen = {label_key(label) for label in labels} - _TIES - {""}
    known: dict[str, int | None] = dict.fromkeys(_TIES)
    if first_wins is not None:
        others = seen - {label_key(first_wins)}
        if len(others) > 1:
            raise UserError(f"{where} has the labels {', '.join(sorted(seen))}. Keep two, and write any tie as 'tie'.")
        return known | dict.fromkeys(others, 1) | {label_key(first_wins): 0}
    keys = column_key(first), column_key(second)
    numbers = ("0", "1") if keys[0].endswith("0") else ("1", "2")
    # With replies A and B, a 1 may be the second's index, the first's number, or "yes, A wins".
    if ("0" in seen and "0" not in numbers) or (seen == {"1"} and not keys[0][-1].isdigit()):
        raise UserError(
            f"{where} has the labels {', '.join(sorted(seen))}, which leave open whether '{first}' or '{second}' wins. "
            f"Set data.first_wins to the label that means '{first}'."
        )
    return known | {word: index for pair in (*_WORDS, keys, numbers) for index, word in enumerate(pair)}
