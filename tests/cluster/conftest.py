import pytest

from tests.cluster.slurm import start_slurm
from tests.run.conftest import job, small_array, unbroken  # noqa: F401


@pytest.fixture(scope="session")
def private_slurm():
    with start_slurm() as slurm:
        yield slurm


@pytest.fixture
def slurm(private_slurm):
    yield private_slurm
    private_slurm.cancel_all()
