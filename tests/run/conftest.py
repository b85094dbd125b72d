import shutil

import pytest

from tests.run.jobs import Job, make_data
from tests.store.stores import STORES


@pytest.fixture(scope="session")
def small_array(tmp_path_factory):
    """A folder with three small baselines and a config."""
    return make_data(tmp_path_factory.mktemp("array"))


@pytest.fixture(scope="session")
def unbroken(small_array):
    """Each chain's draws, straight from the sampler: no store, scheduler or gather."""
    return Job(small_array).sample_directly()


@pytest.fixture
def job(small_array, tmp_path, capsys):
    """A copy of that folder, which the test may change."""
    return Job(shutil.copytree(small_array, tmp_path / "job"), capsys)


@pytest.fixture(params=STORES)
def each_store(request, job):
    job.always += ["--set", f"output.store={request.param}"]
    return request.param
