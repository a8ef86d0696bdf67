"""Joining the processes that `accelerate launch` started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
from accelerate import Accelerator, InitProcessGroupKwargs

from rlhfcomp.progress import say

_PATIENCE = timedelta(days=7)
"""The other processes wait while the main one asks a person."""


def device_and_dtype() -> tuple[torch.device, torch.dtype]:
    """With no gradients to keep, mixed precision simply means that models are held in that type."""
    accelerator = Accelerator()
    halves = {"bf16": torch.bfloat16, "fp16": torch.float16}
    return accelerator.device, halves.get(accelerator.mixed_precision, torch.float32)


@contextmanager
def joined_processes() -> Iterator[None]:
    accelerator = Accelerator(kwargs_handlers=[InitProcessGroupKwargs(timeout=_PATIENCE)])
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if accelerator.device.type == "cpu" and accelerator.num_processes == torch.get_num_threads() == 1 < cores:
        say(f"Using 1 of {cores} cores, which is accelerate's default. Set OMP_NUM_THREADS={cores} to use them all.")
    yield
    accelerator.state.destroy_process_group()
