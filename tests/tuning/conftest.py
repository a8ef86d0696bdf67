import pytest

from tests.support.runs import Project


@pytest.fixture(scope="package")
def project(tmp_path_factory):
    return Project(tmp_path_factory.mktemp("project"))


@pytest.fixture(scope="package")
def finished(project):
    """The folder of an unbroken run. Its judge calls are in calls.log beside it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CALL_LOG", str(project.folder / "calls.log"))
        project.finish(project.folder / "finished")
    return project.folder / "finished"
