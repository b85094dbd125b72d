"""Going on from stored sums, and what may and may not replace a spectrum."""

import json
import os
import shutil
import signal
import time
from unittest.mock import patch

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hydra_mpi.data import Catalog
from hydra_mpi.store.launches import WHOLE, hold_launch
from hydra_mpi.workflow.spectrum import solving
from tests.spectrum.jobs import (
    MEMBERS,
    SpectrumJob,
    add_night,
    assert_same,
    name,
    signal_at,
)


def test_each_member_is_read_once_for_its_gain_and_once_for_its_sums(job):
    with patch.object(Catalog, "load", autospec=True, side_effect=Catalog.load) as load:
        assert job.run() == 0
        assert job.run("eor.prior=log-uniform") == 0
    assert load.call_count == 2 * MEMBERS


def test_a_stop_in_the_middle_of_a_batch_loses_nothing(finished, job):
    with signal_at(3):
        assert job.run() == 75
    assert "Stopped by SIGUSR1 at 3 of 10 members" in job.out
    assert job.command("status", job.dir) == 0
    assert ": stopped" in job.out and "3 of 10 members" in job.out
    assert "--overwrite" in job.refused("noise.variance=2")
    assert len(job.reduced()) == MEMBERS - 3
    assert_same(job.result(), finished.result())
    assert job.command("status", job.dir, "--json") == 0
    assert json.loads(job.out)["state"] == "done"


@pytest.mark.parametrize("stage", ["reduction.reduce_member", "solving.combine", "stages.solve"])
def test_a_long_calculation_does_not_delay_a_stop(job, monkeypatch, stage):
    def endless(*arguments):
        os.kill(os.getpid(), signal.SIGTERM)
        for _ in range(6000):
            time.sleep(0.01)
        pytest.fail("it was not interrupted")

    monkeypatch.setattr("hydra_mpi.parallel.halt.GRACE_S", 0)
    monkeypatch.setattr(f"hydra_mpi.workflow.spectrum.{stage}", endless)
    assert job.run() == 75
    assert job.status()["state"] == "stopped"


def test_the_second_stage_goes_on_from_its_stored_passes(finished, job, monkeypatch):
    answer, passes = solving.Holder.answer, []

    def watched(holder, task):
        passes.append(task)
        if len(passes) == stop_at:
            os.kill(os.getpid(), signal.SIGTERM)
        return answer(holder, task)

    monkeypatch.setattr(solving.Holder, "answer", watched)
    monkeypatch.setattr(solving, "WORTH_STORING_S", 0)
    stop_at = 5
    assert job.run() == 75
    assert job.reduced() == []
    assert len(passes) <= finished.status()["passes"] + 1
    assert_same(job.result(), finished.result())
    assert not (job.dir / "work/scratch").exists()


def test_groups_on_disk_give_the_same_result(finished, job):
    with patch.object(solving, "write_tree", side_effect=solving.write_tree) as written:
        assert job.run("spectrum.memory_GB=0.001") == 0
    assert sum(call.args[0].name.startswith("group") for call in written.call_args_list) == 2
    assert "over spectrum.memory_GB" in job.out
    assert_same(job.result(), finished.result())


def test_new_bins_reuse_the_first_stage(done):
    bins = "spectrum.delay_edges_ns=[900, 1400, 1900, 2400]"
    assert done.reduced(bins) == []
    fresh = SpectrumJob(done.folder, name="fresh")
    assert fresh.run(bins) == 0
    assert_same(done.result(), fresh.result())


@pytest.mark.parametrize("night", [pytest.param(0, marks=pytest.mark.slow), 3])
def test_a_new_night_adds_only_its_own_work(done, night):
    add_night(done.folder, night, [(1, 2), (2, 3), (3, 4)])
    assert sorted(done.reduced()) == [name(pair, night) for pair in ("1-2", "2-3", "3-4")]
    fresh = SpectrumJob(done.folder, name="fresh")
    assert fresh.run() == 0
    if night == 3:
        assert_same(done.result(), fresh.result())
    assert_allclose(done.result()["estimate"], fresh.result()["estimate"], rtol=1e-6)


def test_files_that_were_touched_are_compared_and_not_reduced_again(finished, done):
    os.utime(done.folder / "night-1.uvh5")
    assert done.reduced() == []
    assert_same(done.result(), finished.result())


def change_data(job):
    with h5py.File(job.folder / "night-1.uvh5", "r+") as file:
        file["Data/visdata"][0, 0] += 1


@pytest.mark.slow
def test_a_change_that_a_sampled_digest_misses_is_seen(job, monkeypatch):
    monkeypatch.setattr("hydra_mpi.data.index.identity.WHOLE_BYTES", 0)
    monkeypatch.setattr("hydra_mpi.data.index.identity.BLOCKS", 2)
    monkeypatch.setattr("hydra_mpi.data.index.identity.BLOCK_BYTES", 1024)
    assert job.run() == 0
    change_data(job)
    assert name("0-1", 1) in job.reduced()


@pytest.mark.parametrize("has_work", [True, False])
def test_other_or_fewer_data_do_not_replace_a_spectrum(done, has_work):
    if not has_work:
        shutil.rmtree(done.dir / "work")
    assert "noise.variance" in done.refused("noise.variance=2")
    assert "channels" in done.refused("data.freq_MHz=[150, 152.7]")
    assert name("0-1", 1) in done.refused("spectrum.exclude=0-1")
    change_data(done)
    assert "night-1.uvh5" in done.refused()
    assert len(done.reduced("--overwrite")) == (2 if has_work else MEMBERS)


def test_a_folder_of_other_files_is_refused(job):
    (job.dir / "work").mkdir(parents=True)
    (job.dir / "work/notes.txt").write_text("mine")
    assert "did not write" in job.refused()


def test_a_live_launch_keeps_its_directory(done, monkeypatch):
    monkeypatch.setattr("hydra_mpi.store.launches.GRACE_S", 0)
    with hold_launch(done.dir / "work", WHOLE, {}):
        assert "in use by another job" in done.refused()


def test_damaged_sums_are_made_again(finished, done):
    (done.dir / "spectrum.h5").unlink()
    cut, flipped, *_ = sorted((done.dir / "work/sums").iterdir())
    cut.write_bytes(cut.read_bytes()[:-100])
    whole = flipped.read_bytes()
    flipped.write_bytes(whole[:1000] + b"damage" + whole[1006:])
    assert done.run() == 2 and "damaged" in done.err
    assert done.run() == 0
    assert_same(done.result(), finished.result())


def test_stored_sums_have_a_version_and_need_no_pickle(finished):
    paths = list((finished.dir / "work/sums").iterdir())
    assert len(paths) == 8
    for path in paths:
        with np.load(path, allow_pickle=False) as entries:
            assert json.loads(dict(entries)["head"].tobytes())["format_version"] == 2


@pytest.mark.slow
def test_it_works_without_locks(finished, job):
    with patch("fcntl.flock", side_effect=OSError(37, "No locks available")):
        with signal_at(2):
            assert job.run() == 75
        assert job.run() == 0
    assert_same(job.result(), finished.result())


@pytest.mark.slow
def test_plan_counts_the_work_and_writes_nothing(job):
    assert job.command("plan", "--spectrum", job.config, "--ranks", 2, "--json") == 0
    plan = json.loads(job.out)
    assert [plan[key] for key in ("members", "groups", "nights", "tasks")] == [MEMBERS, 2, 2, 8]
    assert job.command("plan", "--spectrum", job.config) == 0
    assert "#SBATCH --ntasks=1" in job.out and not job.dir.exists()
    assert job.run() == 0
    stored = sum(path.stat().st_size for path in (job.dir / "work/sums").iterdir())
    assert 0.3 < stored / plan["disk_bytes"] < 1.5
