"""The ways that people write a conversation, as messages."""

import json
import re
from contextlib import suppress
from typing import Any

from rlhfcomp.data.raw import column_key
from rlhfcomp.data.records import Message

Messages = tuple[Message, ...]

_ROLES = {"system": "system", "developer": "system", "user": "user", "human": "user"}
_ROLES |= dict.fromkeys(("assistant", "gpt", "bot", "model", "chatgpt"), "assistant")
_SPEAKER = re.compile(r"(?:\A\s*|\n\n)(Human|Assistant):[ ]?")


class NotText(Exception):
    """Says what a value is, where text or messages were expected."""


def text_or_messages(value: Any) -> str | Messages:
    """Nothing at all is the empty text. A table's cell may hold its messages as JSON."""
    if isinstance(value, str) and re.match(r'\[\s*\{\s*"(role|from|content|value)"', value):
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
    if value is None or isinstance(value, str):
        return as_text(value)
    if isinstance(value, dict):
        value = value.get("messages", [value])
    if not isinstance(value, list):
        raise NotText(f"{value!r:.40}")
    return tuple(map(_message, value))


def as_text(value: Any) -> str:
    if isinstance(value, list) and all(isinstance(part, dict) and "text" in part for part in value):
        return "".join(as_text(part["text"]) for part in value)
    if not isinstance(value, str | None):
        raise NotText(f"{value!r:.40}")
    if re.search("[\ud800-\udfff]", value or ""):
        raise NotText("half of a surrogate pair")
    return value or ""


def parse_transcript(text: str) -> Messages | None:
    """For text that opens with 'Human:' and has an 'Assistant:' turn."""
    before, *parts = _SPEAKER.split(text)
    if before or parts[:1] != ["Human"] or "Assistant" not in parts[::2]:
        return None
    turns = zip(parts[::2], parts[1::2], strict=True)
    return tuple(Message(_ROLES[speaker.lower()], said.strip()) for speaker, said in turns)


def _message(item: Any) -> Message:
    fields = {column_key(key): value for key, value in item.items()} if isinstance(item, dict) else {}
    role = _ROLES.get(str(fields.get("role", fields.get("from"))).strip().lower())
    if role is None or not fields.keys() & {"content", "value"}:
        raise NotText(f"{item!r:.60}, which is no message from the system, the user or the assistant")
    return Message(role, as_text(fields.get("content", fields.get("value"))))
