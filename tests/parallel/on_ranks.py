"""pytest-mpi tests of the messages and the farm. test_ranks.py runs them under mpirun."""

import time

import pytest

from hydra_mpi import parallel
from hydra_mpi.errors import InputError
from hydra_mpi.workflow import digests

pytestmark = pytest.mark.mpi(min_size=3)


@pytest.fixture
def world():
    return parallel.world()


def ending(command):
    """Run a command as the command line does. Return the error that rank 0 would print."""
    error = None
    try:
        command()
    except InputError as caught:
        error = caught
    except parallel.Abandoned:
        pass
    return parallel.world().broadcast(str(parallel.leave(error)))


def test_only_rank_0_does_shared_work(world):
    assert world.share(lambda: f"from {world.rank}") == "from 0"


@pytest.mark.parametrize("count", [0, 1, 50])
def test_each_item_is_done_once(world, count):
    results = list(parallel.distribute(world, range(count), lambda item: item**2))
    assert sorted(results) == [(item, item**2) for item in range(count) if world.rank == 0]


def test_a_slow_rank_gets_fewer_items(world):
    def work(item):
        time.sleep(0.3 if world.rank == 1 else 0.005)
        return world.rank

    ranks = world.broadcast([rank for _, rank in parallel.distribute(world, range(60), work)])
    assert set(ranks) == set(range(world.size))
    assert ranks.count(1) < min(ranks.count(0), ranks.count(2))


def test_long_results_arrive_whole_and_in_order(world):
    results = parallel.distribute(world, range(9), lambda item: bytes([item]) * 5_000_000)
    assert all(result == bytes([item]) * 5_000_000 for item, result in list(results))


def test_rank_0_hands_out_tasks_in_the_middle_of_its_own(world):
    finished = []

    def work(task):
        while world.rank == 0 and len(finished) < 19:
            time.sleep(0.001)
            yield
        return task

    queue = parallel.Queue([task] for task in range(20))
    for report in parallel.farm(world, queue, work, parallel.Halt()):
        if report is not None:
            finished.append(report.rank)
    finished = world.broadcast(finished)
    assert len(finished) == 20 and finished.index(0) == 19


def test_a_halt_on_one_rank_stops_all(world):
    halt = parallel.Halt()

    def work(task):
        if world.rank == 2:
            halt.ask("a signal")
        while not halt:
            time.sleep(0.001)
            yield

    queue = parallel.Queue([task] for task in range(20))
    list(parallel.farm(world, queue, work, halt))
    assert halt.reason == "a signal"
    assert world.broadcast(len(queue)) > 10


@pytest.mark.parametrize("culprit", [0, 2])
def test_bad_input_in_a_task_reaches_rank_0(world, culprit):
    def work(item):
        if world.rank == culprit:
            raise InputError("no such file")

    def command():
        list(parallel.distribute(world, range(20), work))
        world.broadcast(None)

    assert ending(command) == "no such file"


@pytest.mark.parametrize("culprit", [0, 2])
@pytest.mark.parametrize("then", ["broadcast", "distribute", "nothing"])
def test_bad_input_between_calls_leaves_no_rank_waiting(world, culprit, then):
    def command():
        if world.rank == culprit:
            raise InputError("no such key")
        if then == "broadcast":
            world.broadcast(None)
        elif then == "distribute":
            list(parallel.distribute(world, range(20), str))

    assert ending(command) == "no such key"


def test_an_error_in_the_use_of_a_result_releases_the_ranks(world):
    def command():
        for _ in parallel.distribute(world, range(20), lambda item: bytes(1_000_000)):
            raise InputError("the disk is full")

    assert ending(command) == "the disk is full"


def test_a_waiting_rank_sleeps(world):
    world.broadcast(None)
    before = time.process_time()
    world.share(lambda: time.sleep(1))
    assert time.process_time() - before < 0.3


def test_the_ranks_share_the_digests_of_the_inputs(world, monkeypatch):
    def fingerprint(key, path):
        time.sleep(0.005)
        return {"path": path, "rank": world.rank}

    monkeypatch.setattr(digests, "fingerprint", fingerprint)
    named = [("data.files", number) for number in range(200)] * (world.rank == 0)
    world.broadcast(None)
    found = world.broadcast(digests.identify_on(world, parallel.Halt(), named))
    assert [one["path"] for one in found] == list(range(200))
    assert {one["rank"] for one in found} >= {1, 2}
