"""One row's prompt and replies, in whichever layout it has them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

from rlhfcomp.data.columns import ColumnNames
from rlhfcomp.data.conversations import Messages, NotText, as_text, parse_transcript, text_or_messages
from rlhfcomp.data.raw import RawRow
from rlhfcomp.data.records import Message, Prompt
from rlhfcomp.errors import UserError

Value = TypeVar("Value")

_PROMPT_ROLES = ("prompt", "turns", "input", "text")


class Skip(Exception):
    """A row that is sound but of no use. The message completes 'Skipped 3 rows …'."""


class Row:
    def __init__(self, raw: RawRow, names: ColumnNames) -> None:
        self.place, self._values = raw.place, raw.values
        self.columns = names.assign(raw.values, raw.place)
        kinds = (("chosen", "rejected"), ("first", "second", "label"))
        self.reply_roles = next((kind[:2] for kind in kinds if set(kind) <= self.columns.keys()), None)

    def cell(self, role: str) -> Any:
        return self._values[self.columns[role]]

    def lacks(self, what: str, keys: str) -> UserError:
        present = ", ".join(f"'{name:.40}'" for name in list(self._values)[:12]) or "none"
        return UserError(f"{self.place} has no column for {what}; its columns are {present}. Name yours with {keys}.")

    def prompt(self) -> Prompt:
        stated = self._stated_prompt()
        if self.reply_roles and self._replies[0] and (not stated or len(stated) <= len(self._replies[0])):
            messages = self._replies[0]  # Whole conversations already hold the prompt.
        elif stated is None:
            raise self.lacks("the prompt", "data.columns.prompt")
        else:
            messages = stated
        while messages and messages[-1].role == "assistant":
            messages = messages[:-1]
        if not any(message.content.strip() for message in messages if message.role == "user"):
            raise Skip("with an empty prompt")
        system = self._read("system", as_text)
        if system.strip() and messages[0].role != "system":
            messages = (Message("system", system), *messages)
        return Prompt(messages)

    def replies(self) -> tuple[str, str]:
        _, first, second = self._replies
        if not first.strip() or not second.strip():
            raise Skip("with an empty reply")
        if first.strip() == second.strip():
            raise Skip("whose two replies are equal")
        return first, second

    def _stated_prompt(self) -> Messages | None:
        role = next((role for role in _PROMPT_ROLES if role in self.columns), None)
        if role is None:
            return None
        prompt = self._read(role, _first_turn if role == "turns" else text_or_messages)
        if not isinstance(prompt, str):
            return prompt
        if (
            role == "prompt"
            and (extra := self._read("input", as_text) or self._read("instances", _first_input)).strip()
        ):
            prompt = f"{prompt}\n\n{extra}" if prompt.strip() else extra
        return parse_transcript(prompt) or (*self._read("history", _history), Message("user", prompt))

    @cached_property
    def _replies(self) -> tuple[Messages, str, str]:
        """The prompt that the two share, if they hold it, and the replies."""
        sides = [self._read(role, text_or_messages) for role in self.reply_roles or ()]
        first, second = (parse_transcript(side) or side if isinstance(side, str) else side for side in sides)
        if isinstance(first, str) and isinstance(second, str):
            has_prompt = any(role in self.columns for role in _PROMPT_ROLES)
            return ((), first, second) if has_prompt else _split_common_start(first, second)
        first, second = ((Message("assistant", side),) if isinstance(side, str) else side for side in (first, second))
        if not first or not second:
            raise Skip("with an empty reply")
        if first[-1].role != "assistant" or second[-1].role != "assistant":
            raise Skip("whose conversation does not end with the assistant")
        if first[:-1] != second[:-1]:
            raise Skip("whose two conversations differ before the last reply")
        return first[:-1], first[-1].content, second[-1].content

    def _read(self, role: str, convert: Callable[[Any], Value]) -> Value:
        try:
            return convert(self.cell(role) if role in self.columns else None)
        except NotText as found:
            raise UserError(
                f"{self.place}, column '{self.columns[role]}' holds {found}. Give text or a list of messages there."
            ) from None


def _split_common_start(first: str, second: str) -> tuple[Messages, str, str]:
    """At the last space that both share, so that no word is cut."""
    if first == second:
        raise Skip("whose two replies are equal")
    shared = next(
        (i for i, (a, b) in enumerate(zip(first, second, strict=False)) if a != b), min(len(first), len(second))
    )
    cut = max(first.rfind(space, 0, shared) for space in " \n")
    cut = shared if cut <= 0 and not first[:shared].isascii() else cut  # Some scripts have no spaces.
    if cut <= 0:
        raise Skip("whose two texts share no prefix to serve as the prompt")
    return (Message("user", first[:cut]),), first[cut:], second[cut:]


def _first_turn(turns: Any) -> str | Messages:
    return (
        as_text(turns[0])
        if isinstance(turns, list) and turns and isinstance(turns[0], str)
        else text_or_messages(turns)
    )


def _first_input(instances: Any) -> str:
    is_usual = isinstance(instances, list) and instances and isinstance(instances[0], dict)
    return as_text(instances[0].get("input")) if is_usual else ""


def _history(exchanges: Any) -> Messages:
    """Alpaca's earlier [question, answer] pairs. Other data sets use the name for other things."""
    if not isinstance(exchanges, list) or not all(isinstance(pair, list) and len(pair) == 2 for pair in exchanges):
        return ()
    roles = ("user", "assistant")
    return tuple(Message(role, as_text(said)) for pair in exchanges for role, said in zip(roles, pair, strict=True))
