import os
import subprocess
import sys
from pathlib import Path

import joblib
import psutil
import pytest

from rlhfcomp.processor import prepare_process, threads_to_use

ASK = "from rlhfcomp.processor import threads_to_use; print(threads_to_use())"
LAUNCHER = f"""
import os, subprocess, sys
added = {{"OMP_NUM_THREADS": "1", "ACCELERATE_MIXED_PRECISION": "no"}}
subprocess.run([sys.executable, "-c", {ASK!r}], env=os.environ | added)
"""


@pytest.fixture
def environment(monkeypatch):
    """No setting of threads, on a copy that the test may change."""
    kept = {key: value for key, value in os.environ.items() if not key.startswith(("OMP", "MKL", "GOMP", "ACCELERATE"))}
    monkeypatch.setattr(os, "environ", kept | {"GLIBC_TUNABLES": ""})
    return os.environ


@pytest.mark.parametrize(("processes", "threads"), [(1, 8), (2, 4), (3, 2), (16, 1)])
def test_the_processes_on_a_machine_share_its_cores(environment, monkeypatch, processes, threads):
    monkeypatch.setattr(joblib, "cpu_count", lambda only_physical_cores: 8)
    environment["LOCAL_WORLD_SIZE"] = str(processes)
    assert threads_to_use() == threads


@pytest.mark.parametrize(
    ("variables", "flags", "is_ours"),
    [({}, [], True), ({"OMP_NUM_THREADS": "1"}, [], False), ({}, ["--num-cpu-threads-per-process", "1"], False)],
)
def test_one_thread_counts_only_if_the_launcher_was_told_so(environment, variables, flags, is_ours):
    command, root = [sys.executable, "-c", LAUNCHER, *flags], Path(__file__).parents[1]
    answer = subprocess.run(command, env=environment | variables, cwd=root, capture_output=True, text=True).stdout
    assert answer.strip() == str(joblib.cpu_count(only_physical_cores=True) if is_ours else None)


@pytest.mark.parametrize(
    ("load", "given", "policy", "spins"),
    [(5, {}, None, True), (30, {}, "passive", False), (100, {"OMP_WAIT_POLICY": "active"}, "active", False)],
    ids=["quiet", "one of four cores taken", "the user's choice"],
)
def test_idle_threads_spin_only_on_a_quiet_machine(environment, monkeypatch, load, given, policy, spins):
    monkeypatch.setattr(psutil, "cpu_count", lambda logical=True: 4)
    monkeypatch.setattr(psutil, "cpu_percent", lambda seconds: load)
    environment |= given
    prepare_process()
    assert (environment.get("OMP_WAIT_POLICY"), "GOMP_SPINCOUNT" in environment) == (policy, spins)
