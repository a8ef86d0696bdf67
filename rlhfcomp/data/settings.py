"""The `data` section of a recipe."""

from pydantic import Field, field_validator

from rlhfcomp.config.settings import Location, Settings

USUAL_HELD_OUT = 128


class Columns(Settings):
    prompt: str | None = None
    """The column with the prompt."""
    system: str | None = None
    """The column with a system message."""
    chosen: str | None = None
    """The column with the better reply."""
    rejected: str | None = None
    """The column with the worse reply."""
    first: str | None = None
    """The column with the first of two labelled replies."""
    second: str | None = None
    """The column with the second."""
    label: str | None = None
    """The column that says which of the two is better."""


class DataSettings(Settings):
    path: Location = Field(min_length=1)
    """A file, a folder saved by datasets, or a hub id."""
    held_out: int | None = Field(default=None, ge=1)
    """How many prompts are kept for evaluation. Left out, it is 128, or a third of them if that is fewer."""
    columns: Columns = Columns()
    """Your names for the columns, where they are not recognized."""
    first_wins: str | None = None
    """The label that means the first reply is better, where labels such as 0 and 1 leave that open."""
    encoding: str | None = None
    """The file's encoding, such as cp1250, where it cannot be told."""
    sheet: str | None = None
    """The sheet of a workbook."""
    subset: str | None = None
    """The configuration of a hub data set."""
    split: str | None = None
    """The split of a hub or saved data set. Left out, it is train, or the only one."""

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except LookupError:
            raise ValueError(f"there is no encoding '{name}'. Give one such as utf-8 or cp1252.") from None
        return name
