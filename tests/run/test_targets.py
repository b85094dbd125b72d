"""A baseline stops at the first round at whose end it meets the targets."""

import numpy as np
import pytest
from arviz_stats.base import array_stats

from hydra_mpi import open_run
from hydra_mpi.store.reader import read_index
from tests.run.jobs import CHAINS, KEYS, Job, counting, signal_at

TARGET, ROUND, MOST = 25, 15, 90
SETTINGS = (
    f"sampler.target_ess={TARGET}",
    f"sampler.round_draws={ROUND}",
    f"sampler.draws={MOST}",
    "output.fields_every=0",
    "systematics.modes=[]",
)


def lengths(job):
    return {key: posterior.bandpower.shape[1] for key, posterior in open_run(job.dir).items()}


@pytest.fixture(scope="module")
def expected(small_array):
    """Where each baseline should stop, by ArviZ on unbroken chains, and those chains."""
    chains = Job(small_array).sample_directly(*SETTINGS)

    def meets(key, draws):
        power = [chains[key, chain]["bandpower"][:draws] for chain in range(CHAINS)]
        axes = {"chain_axis": 0, "draw_axis": 1}
        bulk = array_stats.ess(np.array(power), method="bulk", **axes)
        tail = array_stats.ess(np.array(power), method="tail", prob=(0.05, 0.95), **axes)
        return min(bulk.min(), tail.min()) >= TARGET

    ends = range(ROUND, MOST + 1, ROUND)
    stops = {key: next((end for end in ends if meets(key, end)), MOST) for key in KEYS}
    assert ROUND < min(stops.values()) < MOST
    return stops, chains


def test_each_baseline_stops_at_its_first_good_round(job, each_store, expected):
    stops, chains = expected
    assert job.run(*SETTINGS) == 0
    assert lengths(job) == stops
    run = open_run(job.dir)
    for (key, number), arrays in chains.items():
        assert np.array_equal(run[key].bandpower[number], arrays["bandpower"][: stops[key]])
    assert not run.missing and job.status()["state"] == "done"
    with counting() as iterations:
        assert job.run(*SETTINGS) == 0
    assert not iterations


def test_interruptions_do_not_move_the_stops(job, expected):
    # At the end of one chain's round, at the end of both, and then anywhere.
    for stop in (19, 19, 7, 31):
        with signal_at(stop):
            assert job.run(*SETTINGS) == 75
    assert job.run(*SETTINGS) == 0
    assert lengths(job) == expected[0]


def test_a_stricter_target_goes_on(job, expected):
    assert job.run(*SETTINGS, "sampler.target_ess=1") == 0
    assert set(lengths(job).values()) == {ROUND}
    assert job.run(*SETTINGS) == 0
    assert lengths(job) == expected[0]


def test_rounds_do_not_add_checkpoints_to_the_disk(job):
    never = "sampler.target_rhat=1.0000001", "sampler.round_draws=10", "sampler.draws=40"
    assert job.run(*never, "data.baselines=[[0, 1]]", "--no-gather") == 0
    assert [len(entries) for entries in read_index(job.dir)[KEYS[0]].values()] == [2, 2]
    assert {len(arrays["chisq"]) for arrays in job.stored().values()} == {40}
