import sys
from pathlib import Path

from hydra_mpi import parallel
from tests.parallel.launch import HYDRA_MPI, mpirun, pytest_on_ranks


def test_messages_and_the_farm_under_mpirun():
    pytest_on_ranks(3, Path(__file__).with_name("on_ranks.py"))


def test_no_launcher_is_one_rank():
    world = parallel.world()
    assert (world.rank, world.size, world.broadcast("x")) == (0, 1, "x")
    assert list(parallel.distribute(world, "ab", str.upper)) == [("a", "A"), ("b", "B")]


def test_a_usage_error_is_told_once():
    result = mpirun(2, *HYDRA_MPI, "run", "a.yaml", "--nonsense")
    assert result.returncode == 2
    assert result.stderr.count("No such option") == 1


def test_an_unforeseen_error_on_one_rank_ends_the_job():
    script = (
        "from hydra_mpi import cli, parallel\n"
        "cli.app = lambda *a, **k: parallel.world().broadcast(1 / (1 - parallel.world().rank))\n"
        "cli.main()"
    )
    result = mpirun(2, sys.executable, "-c", script)
    assert result.returncode != 0
    assert "ZeroDivisionError" in result.stderr
