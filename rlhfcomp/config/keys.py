"""The dotted keys of nested settings, such as `adapter.dim`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo


@dataclass(frozen=True)
class Key:
    name: str
    field: FieldInfo
    kind: str | None
    """Where a section comes in several kinds, the one that has this key."""


def sections_of(annotation: Any) -> list[type[BaseModel]]:
    """The settings classes that a field may hold: none for a plain value, several for a choice of kinds."""
    if get_origin(annotation) in (list, tuple, dict):
        return []
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [section for member in get_args(annotation) for section in sections_of(member)]


def kind_of(section: type[BaseModel]) -> str | None:
    field = section.model_fields.get("kind")
    return get_args(field.annotation)[0] if field and get_args(field.annotation) else None


def keys_of(settings: type[BaseModel], prefix: str = "", kind: str | None = None) -> Iterator[Key]:
    """Every key, each section ahead of its own keys."""
    for name, field in settings.model_fields.items():
        yield Key(prefix + name, field, kind)
        sections = sections_of(field.annotation)
        for section in sections:
            yield from keys_of(section, f"{prefix}{name}.", kind_of(section) if len(sections) > 1 else kind)
