"""The base of every group of settings."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo


class Settings(BaseModel):
    """Immutable and strict about names. The docstring under each field is its line in `--help`."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, use_attribute_docstrings=True
    )


def locate(name: str, info: ValidationInfo) -> str:
    """Look for a file in the working folder, then beside the recipe. Other names, such as hub ids, stay."""
    if name == "demo":  # The demo model, even where a folder has that name.
        return name
    folder = (info.context or {}).get("folder")
    try:
        path = Path(name).expanduser()
        if path.exists():
            return str(path) if name.startswith("~") else name
        return str(folder / path) if folder and (folder / path).exists() else name
    except (OSError, RuntimeError):
        return name


Location = Annotated[str, AfterValidator(locate)]
"""A file or folder to read, or a name that stands for one."""
