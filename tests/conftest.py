import os
from pathlib import Path

import pytest

# Tests run side by side, and small matrices are slower on several threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of reference data sets, which the project does not ship."""
    folder = os.environ.get("HYDRA_MPI_DATA")
    if not folder:
        pytest.skip("set HYDRA_MPI_DATA to the folder of reference data to run this test")
    return Path(folder).resolve()
