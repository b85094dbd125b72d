import shutil

import pytest

from tests.spectrum.jobs import SpectrumJob, make_nights


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """Two nights, a config and their spectrum. Tests only read it."""
    job = SpectrumJob(make_nights(tmp_path_factory.mktemp("nights")))
    assert job.run() == 0
    return job


@pytest.fixture
def job(finished, tmp_path, capsys):
    """A copy without the spectrum."""
    ignore = shutil.ignore_patterns("limit")
    return SpectrumJob(shutil.copytree(finished.folder, tmp_path / "job", ignore=ignore), capsys)


@pytest.fixture
def done(finished, tmp_path, capsys):
    """A copy with it."""
    return SpectrumJob(shutil.copytree(finished.folder, tmp_path / "done"), capsys)
