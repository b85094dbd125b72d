import sys

import pytest

from tests.parallel.launch import mpirun


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "count"), [("config", 100), ("set", 100), ("store", 30)])
def test_each_mutation_gives_a_result_or_one_message(kind, count):
    done = mpirun(None, sys.executable, "-m", "tests.faults.fuzz", kind, count, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
