"""GGUF files become ordinary model folders, so that PEFT has a base to load the adapter on."""

import hashlib
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from rlhfcomp.errors import UserError, first_line
from rlhfcomp.policy.model_cache import cached_folder
from rlhfcomp.progress import say


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def converted_folder(file: Path) -> Path:
    if not file.is_file():
        raise UserError(f"There is no file {file}. Check the model's path.")
    return cached_folder(f"{file.stem}-{sha256_of(file)[:12]}", lambda folder: convert(file, folder))


def convert(file: Path, folder: Path) -> None:
    say(f"Converting {file.name} to safetensors. This happens once.")
    try:
        tokenizer = AutoTokenizer.from_pretrained(file.parent, gguf_file=file.name)
        loaded = AutoModelForCausalLM.from_pretrained(file.parent, gguf_file=file.name, dtype=torch.float32)
    except Exception as error:  # The parser's errors for a damaged file have no common type.
        raise UserError(
            f"Cannot read {file} as a GGUF model: {first_line(error)} "
            "Check that the file is whole, or give the original model's folder or hub id."
        ) from error
    # A model that came from GGUF refuses to be saved. A fresh one with the same weights does not.
    vars(loaded.config).pop("quantization_config", None)
    with torch.device("meta"):
        plain = AutoModelForCausalLM.from_config(loaded.config)
    plain.load_state_dict(loaded.state_dict(), assign=True)
    plain.tie_weights()
    plain.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
