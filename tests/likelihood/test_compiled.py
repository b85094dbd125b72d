import errno
import os
import signal
import tempfile

import numba
import numpy as np
import pytest
from numba.core import caching

from hydra_mpi.likelihood import stacks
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


def test_a_full_or_damaged_cache_costs_only_the_compilation(read_only, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
        assert compiled(fresh())(2) == 4
    for pattern in ("*.nbc", "*.nbi"):
        assert compiled(fresh())(2) == 4
        for path in read_only.rglob(pattern):
            os.truncate(path, 20)
        assert compiled(fresh())(2) == 4
    assert (again := compiled(fresh()))(2) == 4 and again.stats.cache_hits


def test_two_signatures_that_swapped_their_files_are_compiled_again(read_only):
    first = compiled(fresh())
    assert (first(2), first(0.25)) == (4, 0.5)
    one, other = read_only.rglob("*.nbc")
    contents = one.read_bytes(), other.read_bytes()
    one.write_bytes(contents[1]), other.write_bytes(contents[0])
    assert compiled(fresh())(0.25) == 0.5


def test_each_cpu_type_has_files_of_its_own(read_only, monkeypatch):
    for name in (None, "generic"):
        monkeypatch.setattr(numba.config, "CPU_NAME", name)
        assert compiled(fresh())(2) == 4
    assert len(list(read_only.rglob("*.nbi"))) == 2


def fresh():
    return lambda x: 2 * x


def test_a_signal_is_handled_between_two_factorisations():
    def stop(number, frame):
        raise KeyboardInterrupt

    stack = np.tile(np.eye(300, dtype=complex), (40, 1, 1))
    factors = np.full_like(stack, np.nan)
    stacks._factorise(stack[:1], np.ones(300), factors[:1].copy())
    before = signal.signal(signal.SIGVTALRM, stop)
    try:
        with pytest.raises(KeyboardInterrupt):
            diagonal = np.ones(300)
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.001)
            stacks._factorise(stack, diagonal, factors)
    finally:
        signal.signal(signal.SIGVTALRM, before)
    assert np.isnan(factors[-1, 0, 0])
