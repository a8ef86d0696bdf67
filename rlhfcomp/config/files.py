"""Read settings from a YAML file, and lay overrides on top."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from rlhfcomp.config.packaged import find_recipe
from rlhfcomp.config.validation import S, validate
from rlhfcomp.errors import UserError

# Changing one of these keys changes which other keys its section may hold.
_SELECTORS = ("kind", "method")


def load(settings: type[S], path: str | Path | None, overrides: Mapping[str, Any]) -> S:
    """The settings in the file, if any, with `overrides` applied. Their keys may be dotted or nested."""
    written, folder = read_recipe(path)
    source = f"{find_recipe(path)}{' and the keys given beside it' if overrides else ''}" if path else "the settings"
    return validate(settings, merge(written, nest(overrides)), source, folder)


def read_recipe(name: str | Path | None) -> tuple[dict[str, Any], Path | None]:
    """The nested keys of a file or a packaged recipe, and its folder. With no name, there are none."""
    if not name:
        return {}, None
    path = find_recipe(name)
    return nest(read_yaml(path)), path.parent


class _UniqueKeyLoader(yaml.SafeLoader):
    """PyYAML keeps the last of two equal keys, which would silently drop a whole section."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        # From bytes, PyYAML follows a byte-order mark by itself.
        values = yaml.load(path.expanduser().read_bytes(), _UniqueKeyLoader)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path of the recipe.") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise UserError(f"{path}{line} is not valid YAML: {error.problem}. Correct that line.") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        cause = str(error).splitlines()[0]
        raise UserError(f"{path} is not valid YAML: {cause}. Save it as plain text in UTF-8.") from None
    if not isinstance(values, dict):
        raise UserError(f"{path} holds no settings. Write one 'key: value' on each line.")
    return values


def nest(values: Mapping[str, Any]) -> dict[str, Any]:
    """{"a.b": 1} becomes {"a": {"b": 1}}."""
    nested: dict[str, Any] = {}
    for key, value in values.items():
        *sections, leaf = str(key).split(".")
        branch = {leaf: str(value) if isinstance(value, Path) else value}
        for section in reversed(sections):
            branch = {section: branch}
        nested = merge(nested, branch)
    return nested


def merge(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Merge section by section. A section that changes its kind or method starts afresh."""
    merged = dict(base)
    for key, new in overrides.items():
        old = merged.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping) and not _switches(old, new):
            new = merge(old, new)
        merged[key] = new
    return merged


def _switches(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    return any(key in old and key in new and old[key] != new[key] for key in _SELECTORS)
