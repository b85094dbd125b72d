import csv

import numpy as np
import pytest

from hydra_mpi import open_run
from hydra_mpi.cli import execute
from hydra_mpi.commands.examples.paper import CASES, simulation


def table(folder):
    with (folder / "table2.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_simulated_cases_have_the_papers_delays_and_fringe_rates():
    printed = [
        ([295, 393, 492, 590], 0),
        ([983, 1082, 1180, 1278], 0),
        ([295, 393, 492, 590], 6.25),
    ]
    for case, (delays_ns, rate_mHz) in zip(CASES, printed, strict=True):
        settings = simulation(case)
        indices = np.array([mode.index for mode in settings.systematics.modes])
        band_kHz = settings.band.channels * settings.band.spacing_kHz
        span_s = settings.times.count * settings.times.step_s
        np.testing.assert_allclose(1e6 * indices[:, 0] / band_kHz, delays_ns, atol=0.6)
        np.testing.assert_allclose(1e3 * indices[:, 1] / span_s, rate_mHz)


def test_a_folder_without_the_cases_is_named(tmp_path, capsys):
    (tmp_path / "case1.uvh5").touch()
    assert execute(["paper", str(tmp_path), "-o", str(tmp_path / "out")]) == 2
    assert "case2.uvh5, case3.uvh5" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_with_no_files_the_cases_are_simulated(tmp_path):
    short = [
        "--set",
        "sampler.draws=60",
        "--set",
        "sampler.chains=2",
        "--set",
        "sampler.burn_in=20",
    ]
    assert execute(["paper", "-o", str(tmp_path), *short]) == 0
    assert len(list(tmp_path.glob("figure?-*.png"))) == 8
    assert [row["paper_ess"] for row in table(tmp_path)[:5]] == ["73", "80", "743", "737", ""]
    for case in CASES:
        (posterior,) = open_run(tmp_path / case.name).values()
        assert posterior.chisq.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_the_given_cases_match_their_reference_posteriors(tmp_path, data_dir):
    assert execute(["paper", str(data_dir / "paper"), "-o", str(tmp_path)]) == 0
    for case in CASES:
        (posterior,) = open_run(tmp_path / case.name).values()
        reference = np.load(data_dir / "paper" / f"{case.name}-posterior.npz")
        offset = posterior.systematics.mean(axis=(0, 1)) - reference["systematics_mean"]
        assert (abs(offset) < 0.3 * abs(reference["systematics_std"])).all()
    assert all(float(row["correlation_time"]) < 10 for row in table(tmp_path))
