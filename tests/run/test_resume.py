import os
import shutil

import h5py
import numpy as np
import pytest

from hydra_mpi import open_run
from hydra_mpi.data.index import identity
from hydra_mpi.model.kernel import BaselineGeometry
from hydra_mpi.store import launches
from tests.run.jobs import BURN_IN, CHAINS, DRAWS, KEYS, counting, during_iterations, signal_at
from tests.store.stores import STORES

ITERATIONS = len(KEYS) * CHAINS * (BURN_IN + DRAWS)


class Killed(BaseException):
    pass


def test_a_run_stopped_again_and_again_repeats_no_iteration(job, unbroken):
    done = 0
    # In burn-in, at its end, at the end of a chain, and between two kept fields.
    for launch, stop in enumerate((2, 2, 3, 21, 30)):
        with signal_at(stop) as iterations:
            assert job.run(f"output.store={STORES[launch % len(STORES)]}") == 75
        done += len(iterations)
        assert job.status()["iterations_done"] == done
    with counting() as iterations:
        assert job.run() == 0
    assert done + len(iterations) == ITERATIONS
    job.assert_stored(unbroken)
    job.assert_gathered(unbroken)


def test_the_time_kernel_and_the_gibbs_scheme_resume_too(job):
    model = "eor.time_model=correlated", "sampler.scheme=gibbs", "data.baselines=[[0, 1]]"
    with signal_at(9):
        assert job.run(*model) == 75
    assert job.run(*model) == 0
    job.assert_stored(job.sample_directly(*model))


def test_a_finished_run_samples_nothing_and_adds_no_pool(job, each_store, unbroken):
    job.run()
    with counting() as iterations:
        assert job.run() == 0
    assert not iterations and len(list(job.dir.glob("launches/*/*.h5"))) == 1
    job.assert_gathered(unbroken)


def test_a_truncated_file_of_a_finished_run_is_sampled_again(job, each_store, unbroken):
    job.run("--no-gather")
    (pool,) = job.dir.glob("launches/*/*.h5")
    os.truncate(pool, pool.stat().st_size // 2)
    assert job.command("gather", job.dir, "--complete") == 75
    with counting() as iterations:
        assert job.run() == 0
    assert 0 < len(iterations) < ITERATIONS
    job.assert_gathered(unbroken)


def test_more_draws_chains_and_baselines_extend_a_run(job, each_store, unbroken):
    with counting() as iterations:
        assert job.run("sampler.draws=7", "sampler.chains=1", "data.baselines=[[0, 2]]") == 0
        assert job.run("sampler.chains=1", "data.baselines=[[0, 2]]") == 0
        assert job.run() == 0
    assert len(iterations) == ITERATIONS
    job.assert_stored(unbroken)
    job.assert_gathered(unbroken)


def test_a_drawn_seed_is_kept(job):
    with signal_at(9):
        assert job.run("sampler.seed=null") == 75
    assert job.run("sampler.seed=null") == 0
    seed = open_run(job.dir).facts["seed"]
    job.assert_gathered(job.sample_directly(f"sampler.seed={seed}"))


def test_a_change_to_the_posterior_is_refused_by_name(job):
    job.run("--no-gather")
    for change in (
        "sampler.seed=6",
        "sampler.burn_in=5",
        "sampler.scheme=gibbs",
        "sampler.fixed.bandpower=true",
        "noise.variance=2e-3",
        "foregrounds.modes=4",
        "eor.bounds=[1e-6, 1]",
        "eor.time_model=correlated",
        "systematics.modes=[[5, 0]]",
        "data.freq_MHz=[150, 152.1]",
        "output.fields_every=2",
        "sampler.draws=11",
        "sampler.chains=1",
        "data.baselines=[[0, 1]]",
    ):
        assert change.partition("=")[0] in job.refused(change)


def test_what_no_draw_depends_on_may_change(job, unbroken):
    with signal_at(9):
        job.run("sampler.draws=1000", "sampler.chains=3")
    spectrum = "spectrum={k_edges: [0.1, 1], redundancy_m: 2, exclude: 0-1, memory_GB: 1}"
    beam = "beam={type: gaussian, fwhm_deg: 9}"
    assert job.run("output.checkpoint_seconds=5", beam, spectrum) == 0
    job.assert_gathered(unbroken)


def test_changed_visibilities_are_refused(job):
    job.run("--no-gather")
    with job.editing(KEYS[2]) as (data, rows):
        data["visdata"][rows[0], 3] += 1
    assert f"{job.data} (data.files) has changed" in job.refused()


def test_a_change_that_the_sampled_digest_misses_is_refused(job, monkeypatch):
    fingerprint = identity.fingerprint
    monkeypatch.setattr(
        "hydra_mpi.workflow.digests.fingerprint", lambda *of: fingerprint(*of) | {"digest": "same"}
    )
    job.run("--no-gather")
    with job.editing(KEYS[2]) as (data, rows):
        data["visdata"][rows[0]] *= 1.001
    assert "baseline (1, 2, pI) other visibilities" in job.refused()


def test_a_file_that_adds_times_to_a_stored_baseline_is_refused(job):
    job.run("--no-gather")
    later = shutil.copy(job.data, job.folder / "later.uvh5")
    with h5py.File(later, "r+") as file:
        days = 8 * 90 / 86400
        file["Header/time_array"][...] += days
        file["Header/lst_array"][...] += 2 * np.pi * days * 1.0027379
    assert "other times" in job.refused(f"data.files=[{job.data}, {later}]")


def test_the_data_and_the_run_may_move(job, unbroken):
    with signal_at(20):
        job.run()
    job.data.rename(job.folder / "moved.uvh5")
    job.dir = job.dir.rename(job.folder / "elsewhere")
    with counting() as iterations:
        assert job.run(f"data.files={job.folder / 'moved.uvh5'}") == 0
    assert len(iterations) == ITERATIONS - 20
    job.assert_gathered(unbroken)


def test_a_file_that_the_config_names_may_change_only_if_no_draw_used_it(job):
    def save(key, modes):
        basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, 12), modes - 1)
        np.save(job.folder / f"basis-{key[0]}-{key[1]}.npy", basis)

    setting = f"foregrounds={{basis: '{job.folder}/basis-{{ant1}}-{{ant2}}.npy'}}"
    for key in KEYS:
        save(key, 3)
    assert job.run(setting, "--part", "1/3") == 0
    save(KEYS[1], 4)
    assert job.run(setting, "--part", "2/3") == 0
    save(KEYS[0], 4)
    assert "basis-0-1.npy (foregrounds.basis) has changed" in job.refused(setting)


def test_a_kill_loses_only_the_work_since_the_last_checkpoint(job, each_store, unbroken):
    def kill(chain, count):
        if count == 25:
            raise Killed

    with during_iterations(kill), pytest.raises(Killed):
        job.run("output.checkpoint_seconds=1e-9")
    with counting() as iterations:
        assert job.run() == 0
    assert len(iterations) == ITERATIONS - 24
    job.assert_gathered(unbroken)


def test_only_a_matching_part_may_join_a_live_run(job, monkeypatch, unbroken):
    monkeypatch.setattr(launches, "GRACE_S", 0.01)
    answers = []

    def others(chain, count):
        if count == 3:
            for words in ((), ("--part", "1/2"), ("--part", "2/2", "sampler.draws=20")):
                answers.append((job.run(*words), job.err))
            answers.append((job.run("--part", "2/2"), job.err))
            answers.append(job.status())

    with during_iterations(others):
        assert job.run("--part", "1/2") == 0
    whole, same, different, matching, status = answers
    assert whole[0] == same[0] == different[0] == 2 and matching == (0, "")
    assert "in use by another job" in whole[1] and "other settings" in different[1]
    assert (status["state"], status["chains_finished"]) == ("sampling", CHAINS)
    job.assert_stored(unbroken)


def test_a_stopped_run_goes_on_under_its_stored_kernel(job, monkeypatch):
    model = "eor.time_model=correlated", "data.baselines=[[0, 1]]"
    expected = job.sample_directly(*model)
    with signal_at(9):  # The second chain has not begun.
        assert job.run(*model) == 75
    monkeypatch.setattr(BaselineGeometry, "width_s", lambda self, beam_sigma_rad: 30.0)
    fresh = job.sample_directly(*model)
    assert not np.allclose(fresh[KEYS[0], 0]["bandpower"], expected[KEYS[0], 0]["bandpower"])
    assert job.run(*model) == 0
    job.assert_stored(expected)
