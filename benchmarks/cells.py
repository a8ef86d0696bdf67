"""Measurements that each get a fresh one-thread process, and are kept so that the benchmark resumes."""

import json
import os
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from rlhfcomp.processor import prepare_process

Figures = dict[str, Any]


def measured(path: Path, work: Callable[..., Figures], *arguments: Any) -> Figures:
    """What `work` returns, with its process's peak memory."""
    if not path.exists():
        os.environ["OMP_NUM_THREADS"] = "1"
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            figures = pool.submit(_with_peak_memory, work, *arguments).result()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(figures))
    return json.loads(path.read_text())


def _with_peak_memory(work: Callable[..., Figures], *arguments: Any) -> Figures:
    prepare_process()
    return work(*arguments) | {"peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
