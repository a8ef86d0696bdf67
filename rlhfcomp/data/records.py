"""What every data source becomes."""

from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class Message:
    role: str
    """system, user or assistant."""
    content: str


@dataclass(frozen=True)
class Prompt:
    """The conversation so far. Plain text is a conversation with one turn, the user's."""

    messages: tuple[Message, ...]

    @classmethod
    def from_text(cls, text: str) -> Self:
        return cls((Message("user", text),))

    @property
    def is_plain(self) -> bool:
        return len(self.messages) == 1 and self.messages[0].role == "user"

    @property
    def text(self) -> str:
        """A plain prompt as it was written; a conversation as a transcript."""
        if self.is_plain:
            return self.messages[0].content
        return "\n\n".join(f"{message.role.capitalize()}: {message.content}" for message in self.messages)

    def as_dicts(self) -> list[dict[str, str]]:
        """The form that chat templates and servers take."""
        return [{"role": message.role, "content": message.content} for message in self.messages]


@dataclass(frozen=True)
class Pair:
    prompt: Prompt
    chosen: str
    rejected: str


def prompt_of(row: Prompt | Pair) -> Prompt:
    return row.prompt if isinstance(row, Pair) else row
