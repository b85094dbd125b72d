from hydra_mpi.parallel import Queue


def test_a_group_stays_with_its_rank():
    queue = Queue(["abc", "def", "ghi"])
    assert [queue.take(rank) for rank in (0, 1, 1, 0, 1, 1, 0)] == list("adebfgc")


def test_a_rank_takes_from_another_only_when_no_group_is_left():
    queue = Queue(["abcd"])
    idle = dict.fromkeys(range(6))
    assert sorted(task for _, task in queue.deal(idle)) == list("abcd")
    assert len(idle) == 2 and len(queue) == 0


def test_an_added_task_goes_to_its_own_rank_if_that_is_idle():
    queue = Queue()
    queue.add("a", 3)
    queue.add("b", 1)
    assert dict(queue.deal(dict.fromkeys(range(8)))) == {3: "a", 1: "b"}
