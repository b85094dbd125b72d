import os
import tempfile

import numba
import pytest
from numba.core import caching

from hydra_mpi.likelihood.compiled import compiled


@pytest.fixture
def read_only(monkeypatch, tmp_path):
    """Let Numba write only in the temporary folder, as in a container."""
    ensure = caching._CacheLocator.ensure_cache_path

    def refuse(locator):
        if not locator.get_cache_path().startswith(str(tmp_path)):
            raise PermissionError
        ensure(locator)

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path / f"hydra-mpi-numba-{os.getuid()}"


def double(x):
    return 2 * x


def test_a_read_only_package_caches_in_a_private_folder(read_only):
    assert compiled(double)(2) == 4
    assert list(read_only.rglob("*.nbc"))


def test_a_folder_that_others_can_write_is_not_trusted(read_only):
    read_only.mkdir()
    read_only.chmod(0o777)
    assert compiled(double)(2) == 4
    assert not list(read_only.iterdir())
