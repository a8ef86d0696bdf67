"""Read settings from a YAML file, and lay overrides on top."""

from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import yaml

from rlhfcomp.config.packaged import find_recipe
from rlhfcomp.config.slips import RecipeFile
from rlhfcomp.config.validation import S, validate
from rlhfcomp.errors import UserError

# Changing one of these keys changes which other keys its section may hold.
_SELECTORS = ("kind", "method")
# These sections go to other code as they are written.
_FREE_FORM = ("options", "overrides")


def load(settings: type[S], path: str | Path | None, *overrides: Mapping[str, Any]) -> S:
    """The settings in the file, if any, with `overrides` applied in turn. Their keys may be dotted or nested."""
    written, file = read_recipe(path)
    source = f"{file.path}{' and the keys given beside it' if any(overrides) else ''}" if file else "the settings"
    return validate(settings, reduce(merge, map(nest, overrides), written), source, file)


def read_recipe(name: str | Path | None) -> tuple[dict[str, Any], RecipeFile | None]:
    """The nested keys of a file or a packaged recipe, and that file. With no name, there are none."""
    if not name:
        return {}, None
    path = find_recipe(name)
    try:
        content = path.read_bytes()
        text = content.decode("utf-16" if content.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig")
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path of the recipe.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}, line {line} is not UTF-8 text. Save the file as UTF-8.") from None
    file = RecipeFile(path, text.splitlines())
    return nest(_parse_yaml(text, file)), file


class _StrayComma(yaml.MarkedYAMLError):
    pass


class _StrictLoader(yaml.SafeLoader):
    """Refuses what PyYAML would misread in silence."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, value in node.value:
            if str(key.value) in seen:  # The last would win, and a whole section could vanish.
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
            # In {a: one, two} the text after the comma would become a key with no colon and no value.
            between = key.end_mark.buffer[key.end_mark.pointer : value.end_mark.pointer]
            if node.flow_style and value.value == "" and ":" not in between:
                raise _StrayComma(problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


def _parse_yaml(text: str, file: RecipeFile) -> dict[str, Any]:
    try:
        values = yaml.load(text, _StrictLoader)
    except yaml.MarkedYAMLError as error:
        line = min(error.problem_mark.line if error.problem_mark else 0, len(file.lines) - 1)
        if isinstance(error, _StrayComma):
            suspects, fix = [line], "Inside { }, put quotes around text that holds a comma."
        else:  # A line without a proper colon fails only on the next one.
            suspects = [line, error.context_mark.line if error.context_mark else line, line - 1]
            fix = f"This is not valid YAML: {error.problem}. Correct that line."
        raise UserError(file.slip_in(suspects) or file.show(line, fix)) from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        cause = str(error).splitlines()[0]
        raise UserError(f"{file.path} is not valid YAML: {cause}. Save it as plain text in UTF-8.") from None
    if not isinstance(values, dict):
        slip = file.slip_in(range(len(file.lines)))
        raise UserError(slip or f"{file.path} holds no settings. Write one 'key: value' on each line.")
    return values


def nest(values: Mapping[str, Any]) -> dict[str, Any]:
    """{"a.b": 1, "a": {"c.d": 2}} becomes {"a": {"b": 1, "c": {"d": 2}}}."""
    nested: dict[str, Any] = {}
    for key, value in values.items():
        *sections, leaf = str(key).split(".")
        if isinstance(value, Mapping) and leaf not in _FREE_FORM:
            value = nest(value)
        branch = {leaf: str(value) if isinstance(value, Path) else value}
        for section in reversed(sections):
            branch = {section: branch}
        nested = _combine(nested, branch, prefix="")
    return nested


def _combine(old: Mapping[str, Any], new: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Keys that were given side by side, so that neither may silently replace the other's section."""
    combined = dict(old)
    for key, value in new.items():
        earlier = combined.get(key)
        if isinstance(earlier, Mapping) and isinstance(value, Mapping):
            value = value if _switches(earlier, value) else _combine(earlier, value, f"{prefix}{key}.")
        elif isinstance(earlier, Mapping) and value is None:
            value = earlier
        elif earlier is not None and isinstance(earlier, Mapping) != isinstance(value, Mapping):
            raise UserError(f"'{prefix}{key}' is given both as a value and as a section with keys. Give only its keys.")
        combined[key] = value
    return combined


def merge(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Merge section by section. A section that changes its kind or method starts afresh."""
    merged = dict(base)
    for key, new in overrides.items():
        old = merged.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping) and old.get("kind") == "reward_model":
            # The demo's judge was once a function, and commands still replace it by naming only their own.
            new = {"kind": "function", **new} if "function" in new else new
        if isinstance(old, Mapping) and isinstance(new, Mapping) and not _switches(old, new):
            new = merge(old, new)
        merged[key] = new
    return merged


def _switches(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    return any(key in old and key in new and old[key] != new[key] for key in _SELECTORS)
