"""The fit of the coupling in `spectrum`, `run`, the export and the report."""

import sys

import numpy as np
import pytest
import yaml
from pyuvdata import UVData

import hydra_mpi
from hydra_mpi import plots
from hydra_mpi.cli import execute
from hydra_mpi.instrument.coupling import fit, network
from hydra_mpi.parallel import Interrupted
from tests.instrument.coupled import NOISE, Array, beyond_foregrounds
from tests.parallel.launch import mpirun

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

SECTIONS = {
    "systematics": {"coupling": {"tail_ns": 450}},
    "spectrum": {"delay_edges_ns": [500, 800, 1200]},
    "sampler": {"draws": 10, "burn_in": 5, "chains": 1, "seed": 1},
}
PAIRS = [[0, 1], [1, 2]]
IN_PIECES = """
from hydra_mpi.instrument.coupling import network
from hydra_mpi.cli import main
network.PIECES, network.PIECE_SAMPLES = 1, (0, 40_000)
main()"""


@pytest.fixture(scope="module")
def array():
    return Array.draw()


@pytest.fixture(scope="module")
def config(array, tmp_path_factory):
    folder = tmp_path_factory.mktemp("coupled")
    array.uvdata(flagged=0.01).write_uvh5(folder / "night.uvh5", run_check=False)
    data = {"files": ["night.uvh5"], "baselines": PAIRS}
    (folder / "config.yaml").write_text(yaml.safe_dump({"data": data, **SECTIONS}))
    return folder / "config.yaml"


def test_a_stopped_fit_and_two_ranks_give_the_numbers_of_one_process(config, tmp_path, monkeypatch):
    monkeypatch.setattr(network, "PIECES", 1)
    monkeypatch.setattr(network, "PIECE_SAMPLES", (0, 40_000))
    night = config.with_name("night.uvh5")
    expected = hydra_mpi.estimate_spectrum(night, data={"baselines": PAIRS}, **SECTIONS)
    assert np.all(np.abs(expected.estimate) < 4 * expected.noise_bandpower)
    assert np.all(expected.noise_bandpower < NOISE**2)

    solve, command = fit._solve, ["spectrum", str(config), "-o", str(tmp_path / "out")]

    def stopping(job, spread, state, *rest):
        if state.steps == 2:
            spread.args[1].ask("a test")
            raise Interrupted("a test")
        return solve(job, spread, state, *rest)

    monkeypatch.setattr(fit, "_solve", stopping)
    assert execute(command) == 75
    (state,) = tmp_path.glob("out/work/coupling/*/*/scratch/state.npy")
    assert np.load(state)[0] == 2

    done = mpirun(2, sys.executable, "-c", IN_PIECES, *command, timeout=200)
    assert done.returncode == 0, done.stderr
    spectrum = hydra_mpi.open_spectrum(tmp_path / "out")
    assert spectrum.estimate == pytest.approx(expected.estimate, rel=1e-6)
    assert not state.exists()

    monkeypatch.setattr(fit, "_step", None)  # A finished fit is not repeated.
    assert execute([*command, "--set", "spectrum.delay_edges_ns=[500,1200]"]) == 0
    assert plots.array_coupling(spectrum).excuse is None
    assert execute(["report", str(tmp_path / "out"), "-o", str(tmp_path / "report")]) == 0
    assert "spectrum-coupling" in (tmp_path / "report/index.html").read_text()


def test_a_run_and_its_export_are_without_the_coupling(array, config, tmp_path, monkeypatch):
    run, path = str(tmp_path / "run"), str(tmp_path / "out.uvh5")
    assert execute(["run", str(config), "-o", run, "--set", "data.baselines=[[0,1]]"]) == 0
    monkeypatch.setattr(fit, "_step", None)
    assert execute(["export", run, "--format", "uvh5", "-o", path]) == 0
    exported = UVData.from_file(path, run_check=False)
    seen, truth = exported.nsample_array[..., 0] > 0, (array.clean + array.noise)[..., 0, 1]
    after, before = (
        np.mean(np.abs(beyond_foregrounds(vis - truth, seen)) ** 2) / NOISE**2
        for vis in (exported.data_array[..., 0], array.observed()[..., 0, 1])
    )
    assert before > 5 and after < 0.02


def test_a_night_that_is_given_twice_counts_once(array):
    nights = [array.uvdata(day=day) for day in (0, 1)]
    spectrum = hydra_mpi.estimate_spectrum(nights, data={"baselines": PAIRS}, **SECTIONS)
    assert len(spectrum.facts["left_out"]) == len(PAIRS)
