"""The command: its result, resuming, ranks, and what it refuses."""

import csv
import json
import shutil

import h5py
import numpy as np
import pytest

from hydra_mpi import open_spectrum
from tests.parallel.launch import HYDRA_MPI, mpirun
from tests.spectrum.jobs import (
    MEMBERS,
    SpectrumJob,
    add_night,
    assert_same,
    before_members,
    make_nights,
    signal_at,
)

FEW = ("--levels", "100", "--skies", "2")


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    job = SpectrumJob(make_nights(tmp_path_factory.mktemp("nights")))
    assert job.run() == 0
    return job


@pytest.fixture(scope="module")
def injected(plain):
    job = SpectrumJob(plain.folder, name="injected")
    shutil.copytree(plain.dir, job.dir)
    assert job.command("inject", job.dir, *FEW) == 0
    return job


def copy_of(job, tmp_path, capsys):
    """A copy of the spectrum, which names the same files."""
    copy = SpectrumJob(job.folder, capsys)
    copy.dir = shutil.copytree(job.dir, tmp_path / "copy")
    return copy


def state(job):
    assert job.command("status", job.dir, "--json") == 0
    status = json.loads(job.out)
    assert status["state"] == "done"
    return status["inject"]["state"], status["inject"]["trials_done"]


def test_the_result_is_added_to_the_spectrum(plain, injected, tmp_path, capsys):
    before, after = open_spectrum(plain.dir), open_spectrum(injected.dir)
    assert before.recovered is None and before.recovered_error is None
    assert after.recovered.shape == after.recovered_error.shape == before.estimate.shape
    assert np.all(np.abs(after.recovered - 1) < 3 * after.recovered_error)
    others = {name: one for name, one in injected.result().items() if "injection/" not in name}
    assert_same(others, plain.result())

    job = copy_of(injected, tmp_path, capsys)
    assert state(job) == ("done", 4)
    with before_members(lambda count: None) as names:
        assert job.command("inject", job.dir, *FEW) == 0
    assert not names and "cannot see losses in earlier processing" in job.out
    assert job.command("export", job.dir, "--format", "csv", "-o", tmp_path / "limit.csv") == 0
    with (tmp_path / "limit.csv").open(encoding="utf-8") as file:
        rows = [(row["recovered"], row["recovered_error"]) for row in csv.DictReader(file)]
    np.testing.assert_allclose(np.array(rows, float).T, [after.recovered, after.recovered_error])


@pytest.mark.parametrize(
    "words", [("--levels", "1;10"), ("--levels", "0"), ("--levels", "nan"), ("--skies", "1")]
)
def test_bad_options(plain, capsys, words):
    job = SpectrumJob(plain.folder, capsys)
    assert job.command("inject", job.dir, *words) == 2
    assert job.err.count("\n") == 1 and words[0] in job.err


def test_a_folder_with_no_spectrum(tmp_path, capsys):
    job = SpectrumJob(tmp_path, capsys)
    assert job.command("inject", tmp_path) == 2
    assert "holds no spectrum.h5" in job.err and not any(tmp_path.iterdir())


@pytest.mark.slow
def test_it_belongs_to_one_spectrum(injected, tmp_path, capsys):
    job = copy_of(injected, tmp_path, capsys)
    found = open_spectrum(job.dir)
    text = f"{found.recovered[0]:.3f} ± {found.recovered_error[0]:.3f}"
    assert job.run() == 0 and text in job.out
    assert job.command("report", job.dir) == 0
    page = (job.dir / "report/index.html").read_text("utf-8")
    assert text in page and "100 × (2 skies)" in page and "earlier processing" in page

    assert job.run("spectrum.delay_edges_ns=[800, 1800, 2500]") == 0
    assert open_spectrum(job.dir).recovered is None and state(job)[0] == "outdated"
    with before_members(lambda count: None) as names:
        assert job.command("inject", job.dir, *FEW) == 0
    assert len(names) == 5 * MEMBERS
    assert not np.any(open_spectrum(job.dir).recovered == found.recovered)


@pytest.mark.slow
def test_a_stop_and_more_ranks_change_nothing(plain, injected, tmp_path, capsys):
    job = copy_of(plain, tmp_path, capsys)
    assert job.command("inject", job.dir, *FEW, "--time-limit", "0.001") == 75
    with signal_at(2 * MEMBERS + 3):
        assert job.command("inject", job.dir, *FEW) == 75
    assert state(job) == ("stopped", 1) and open_spectrum(job.dir).recovered is None
    with signal_at(MEMBERS) as names:
        assert job.command("inject", job.dir, *FEW) == 75
    assert state(job) == ("stopped", 2) and len(names) == MEMBERS

    result = mpirun(2, *HYDRA_MPI, "inject", job.dir, *FEW)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("2 times with a sky added, on 2 ranks") == 1
    assert_same(job.result(), injected.result())
    assert not any((job.dir / "work/inject/scratch").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("change", ["edited", "removed", "added", "other result"])
def test_changed_data_are_refused(tmp_path, capsys, change):
    job = SpectrumJob(make_nights(tmp_path), capsys)
    assert job.run() == 0
    if change == "edited":
        with h5py.File(tmp_path / "night-2.uvh5", "r+") as file:
            file["Data/visdata"][3, 3] += 1
    elif change == "removed":
        (tmp_path / "night-2.uvh5").unlink()
    elif change == "added":
        add_night(tmp_path, 3)
    else:  # As another version of the analysis would have left it.
        with h5py.File(job.dir / "spectrum.h5", "r+") as file:
            file["estimate"][0] += 0.1 * file["noise_bandpower"][0]
    before = (job.dir / "spectrum.h5").read_bytes()
    assert job.command("inject", job.dir, *FEW) == 2
    cause = {"added": "other members", "other result": "another result"}.get(change, "night-2")
    assert job.err.count("\n") == 1 and cause in job.err
    assert (job.dir / "spectrum.h5").read_bytes() == before
