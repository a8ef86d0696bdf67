"""The base model's folder, with the adapter added to its weights. All else in it stays byte for byte."""

import shutil
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from rlhfcomp.export.tuned_model import TunedModel
from rlhfcomp.progress import advancing
from rlhfcomp.seeds import seeded

# Any other file may be a second copy of the weights, which would not have the change.
_COPIED = ("*.json", "*.jinja", "*.txt", "*.model", "*.tiktoken", "LICENSE*", "NOTICE*")


def write_merged(tuned: TunedModel, folder: Path) -> None:
    base = tuned.base
    folder.mkdir()
    for file in {file for pattern in _COPIED for file in base.folder.glob(pattern) if file.is_file()}:
        if file.name != "adapter_config.json" and not file.name.endswith(".bin.index.json"):
            shutil.copyfile(file, folder / file.name)
    if tuned.own_template:
        (folder / "chat_template.json").unlink(missing_ok=True)  # A processor's copy of the old one.
        tuned.template.tokenizer.save_pretrained(folder)
    with advancing("Writing", len(base.shards), "files") as advance:
        for shard in base.shards:
            _write_shard(tuned, shard, folder / shard.name)
            advance(1)


def _write_shard(tuned: TunedModel, shard: Path, target: Path) -> None:
    places = {name: tuned.base.place_of(name) for name in tuned.lora}
    if merged := {key: _merged_weight(tuned, name) for name, (file, key) in places.items() if file == shard}:
        save_file(load_file(shard) | merged, target, {"format": "pt"})
        shutil.copymode(target.with_name("config.json"), target)  # Else only its owner could read it.
    else:
        shutil.copyfile(shard, target)


def _merged_weight(tuned: TunedModel, name: str) -> Tensor:
    weight, change = tuned.base_weight(name), tuned.lora[name]
    merged = round_stochastically(weight.float() + change.up[0] @ change.down, weight.dtype, seeded("merge", name))
    return (merged.T if tuned.is_transposed else merged).contiguous()


def round_stochastically(exact: Tensor, dtype: torch.dtype, generator: torch.Generator) -> Tensor:
    """To one of the two neighbouring values of `dtype`, with the chances that make its mean exact.

    Rounding to the nearest would undo every change of less than half a step, since the base weights lie on the steps.
    """
    nearest = exact.to(dtype)
    if dtype == exact.dtype:
        return nearest
    error = exact - nearest
    other = torch.nextafter(nearest, torch.full_like(nearest, torch.inf).copysign(error).to(dtype))
    chance = error / (other.float() - nearest)
    return torch.where(torch.rand(exact.shape, generator=generator) < chance, other, nearest)
