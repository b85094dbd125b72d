"""The first run after an install compiles the loops. Its resume, or another rank, loads them."""

import shutil

import pytest

from tests.parallel.launch import HYDRA_MPI, mpirun


@pytest.mark.slow
def test_freshly_compiled_and_cached_code_give_the_same_draws(job, tmp_path):
    cache = tmp_path / "numba"

    def run():
        shutil.rmtree(job.dir, ignore_errors=True)
        # The correlated model reaches the most loops.
        arguments = job.arguments("eor.time_model=correlated", "--no-gather")
        result = mpirun(0, *HYDRA_MPI, *arguments, env={"NUMBA_CACHE_DIR": str(cache)})
        assert result.returncode == 0, result.stderr
        return {path: path.stat().st_mtime_ns for path in cache.rglob("*.nbc")}

    compiled = run()
    first = job.stored()
    assert compiled and first
    assert run() == compiled
    job.assert_stored(first)
