import os
import threading
from tempfile import TemporaryDirectory

import pytest
from hypothesis import HealthCheck, settings
from tqdm import tqdm

# Forked runs would share tqdm's own lock, and one that is killed while holding it would hang all later ones.
tqdm.set_lock(threading.RLock())

# Set before torch and transformers load. Tiny tensors run fastest on one thread.
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ.setdefault("OMP_NUM_THREADS", "1")
# A model in the developer's cache would let a test pass that fails on a clean machine.
_empty_hub_cache = TemporaryDirectory()
os.environ["HF_HUB_CACHE"] = _empty_hub_cache.name

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    from tests.support.runs import Project  # It loads torch, which must wait for the settings above.

    return Project(tmp_path_factory.mktemp("project"))


@pytest.fixture(scope="session")
def finished(project):
    """The folder of an unbroken run. Its judge calls are in calls.log beside it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CALL_LOG", str(project.folder / "calls.log"))
        project.finish(project.folder / "finished")
    return project.folder / "finished"
