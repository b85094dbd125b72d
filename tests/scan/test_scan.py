import csv
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml

from hydra_mpi.cli import execute
from hydra_mpi.config.systematics import SearchSettings
from hydra_mpi.config.values import validate
from hydra_mpi.data.baseline import Key
from hydra_mpi.fitting.foregrounds import build_foregrounds
from hydra_mpi.results.baseline.reflections import describe_reflection, fit_reflections
from hydra_mpi.search.autos import search_auto
from hydra_mpi.search.modelling import build_model
from hydra_mpi.search.search import search
from hydra_mpi.simulate import SimulationSettings, make_baselines, simulate
from tests.fitting.systematics.synthetic import FREQ_HZ, observe


def scan(folder, *arguments):
    assert execute(["scan", *map(str, arguments), "-o", str(folder)]) == 0
    with (folder / "detections.csv").open() as file:
        rows = list(csv.DictReader(file))
    return rows, validate(yaml.safe_load((folder / "systematics.yaml").read_text())).systematics


@pytest.fixture(scope="module")
def array(tmp_path_factory):
    """Three baselines, and a reflection in antenna 1 at 1230 ns."""
    path = tmp_path_factory.mktemp("array") / "array.uvh5"
    simulate(SimulationSettings(times={"count": 16}, foregrounds={"sources": 100}), path)
    return path


def test_an_antenna_is_named_from_its_baselines_alone(array, tmp_path, capsys):
    rows, pasted = scan(tmp_path, array, "--no-autos", "--maps", 1)
    signs = {(row["ant1"], row["ant2"]): np.sign(float(row["delay_ns"])) for row in rows}
    assert signs == {("0", "1"): -1, ("1", "2"): 1}
    (reflection,) = pasted.reflections
    assert (reflection.antenna, reflection.delay_ns) == (1, pytest.approx(1230, abs=5))
    assert not pasted.baselines
    printed = capsys.readouterr().out
    assert "Antenna 1 has a reflection at 12" in printed
    assert (tmp_path / "systematics.yaml").read_text().split("\n", 1)[1] in printed
    best = max(rows, key=lambda row: float(row["significance"]))
    (image,) = (tmp_path / "maps").iterdir()
    assert image.name == f"{best['ant1']}-{best['ant2']}-pI.png"
    assert image.read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_three_ranks_write_what_one_does(array, tmp_path):
    scan(tmp_path / "one", array, "--maps", 0)
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    command = [sys.executable, "-m", "hydra_mpi", "scan", array, "-o", tmp_path / "three"]
    done = subprocess.run(
        [mpirun, "-n", "3", *command, "--maps", "2"], capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Antenna 1 has a reflection") == 1
    assert len(list((tmp_path / "three/maps").iterdir())) == 2
    for name in ("systematics.yaml", "detections.csv"):
        assert (tmp_path / "three" / name).read_text() == (tmp_path / "one" / name).read_text()


def test_an_earlier_scan_is_replaced_and_nothing_else(array, tmp_path, capsys):
    arguments = [array, "--no-autos", "--maps", 0, "--set", "data.baselines=[[0, 2]]"]
    scan(tmp_path, *arguments)
    (tmp_path / "maps/5-6-pI.png").touch()
    (tmp_path / "maps/mine.png").touch()
    assert scan(tmp_path, *arguments)[0] == []
    assert [path.name for path in (tmp_path / "maps").iterdir()] == ["mine.png"]
    (tmp_path / "systematics.yaml").write_text("mine")
    assert execute(["scan", str(array), "-o", str(tmp_path)]) == 2
    assert "other than an earlier scan" in capsys.readouterr().err
    assert (tmp_path / "systematics.yaml").read_text() == "mine"


def test_nothing_to_search_is_one_message(array, tmp_path, capsys):
    arguments = [str(array), "-o", str(tmp_path), "--no-autos", "--set", "foregrounds.modes=0"]
    assert execute(["scan", *arguments]) == 2
    assert "no foreground modes" in capsys.readouterr().err


def test_an_autocorrelation_gives_the_amplitude_on_any_bandpass():
    voltage = (FREQ_HZ / 150e6) ** -8.0 * (1 + 0.003 * np.exp(2e-9j * np.pi * FREQ_HZ * 1502))
    power = abs(voltage) ** 2 * (1 + 1e-4 * np.random.default_rng(0).normal(size=(24, 48)))
    power[5, 30] *= 50
    auto = replace(observe(flagged=0), key=Key(3, 3, "xx"), vis=power + 0j)
    (found,) = search_auto(auto, SearchSettings()).detections
    assert found.delay_ns == pytest.approx(1502, abs=1)
    assert found.amplitude == pytest.approx(0.003, rel=0.02)


@pytest.mark.parametrize(
    ("case", "first", "rate"),
    [(2, 10, 0), (1, 3, 0), pytest.param(3, 3, 20, marks=pytest.mark.slow)],
)
def test_the_papers_cases(data_dir, tmp_path, case, first, rate):
    rows, pasted = scan(tmp_path, data_dir / f"paper/case{case}.uvh5", "--maps", 0)
    assert pasted.modes == [(first + n, rate) for n in range(4)]
    assert [row["ambiguous"] for row in rows] == [str(case != 2)] * 4


@pytest.mark.parametrize(
    "band", ["[150, 168]", pytest.param("null", marks=pytest.mark.slow, id="whole")]
)
def test_antenna_23s_reflection_in_the_raw_hera_files(data_dir, tmp_path, capsys, band):
    files = [data_dir / f"hera/raw-{part}.uvh5" for part in (1, 2)]
    _, pasted = scan(tmp_path, *files, "--maps", 0, "--set", f"data.freq_MHz={band}")
    (reflection,) = (r for r in pasted.reflections if abs(r.delay_ns - 1202) < 6)
    assert reflection.antenna == 23
    assert "its autocorrelation" in capsys.readouterr().out


def test_the_real_baselines_broad_feature(data_dir, tmp_path):
    band = "data.freq_MHz=[150.3, 167.8]"
    _, pasted = scan(tmp_path, data_dir / "hera/phase1-53-54.uvh5", "--maps", 1, "--set", band)
    negative, positive = (one.delay_ns for one in pasted.crosstalk)
    assert -1300 < negative[0] < -1050 < negative[1] < -800
    assert 800 < positive[0] < 1050 < positive[1] < 1300
    assert yaml.safe_load((tmp_path / "systematics.yaml").read_text())["eor"]["bin_width_ns"] == 400


def test_real_crosstalk_is_not_joined_to_a_faint_reflection(data_dir, tmp_path, capsys):
    chosen = ["--set", "data.freq_MHz=[162, 168]", "--set", "data.baselines=[[51, 67]]"]
    _, pasted = scan(tmp_path, data_dir / "hera/nights-even.uvh5", "--maps", 0, *chosen)
    assert any(low < 1064 < high for low, high in (one.delay_ns for one in pasted.crosstalk))
    assert all(r.amplitude and r.amplitude < 0.005 for r in pasted.reflections)
    assert "autocorrelation and" not in capsys.readouterr().out


def test_nights_over_the_same_lsts_are_searched_apart(data_dir, tmp_path):
    files = sorted(data_dir.glob("hera/nights-*.uvh5"))
    pairs = "data.baselines=[[37, 67], [51, 67], [52, 67]]"
    chosen = ["--set", "data.freq_MHz=[158.5, 167.9]", "--set", pairs]
    rows, pasted = scan(tmp_path, *files, "--maps", 0, "--no-autos", *chosen)
    assert len({row["night"] for row in rows if row["ant1"] == "51"}) == 2
    assert any(low < 1050 < high for low, high in (one.delay_ns for one in pasted.crosstalk))


def test_an_autocorrelations_amplitude_is_the_prior_and_is_reported(tmp_path):
    reflection = {"antenna": 1, "delay_ns": 1230, "amplitude": 2e-3}
    settings = SimulationSettings(
        array={"antennas": 2},
        times={"count": 8},
        foregrounds={"sources": 100, "power": 0.1},
        systematics={"reflections": [reflection]},
    )
    simulate(settings, tmp_path / "faint.uvh5")
    _, pasted = scan(tmp_path / "scan", tmp_path / "faint.uvh5", "--maps", 0)
    assert [(r.antenna, r.amplitude) for r in pasted.reflections] == [(1, 2e-3)]

    ((baseline, _),) = make_baselines(settings)
    model = build_model(baseline, validate({"systematics": pasted.model_dump()}))
    (mode,), prior_std = model.systematics.modes, model.systematics.prior_std
    np.testing.assert_allclose(abs(mode) * prior_std, 2e-3)
    draws = prior_std * np.exp(2j * np.pi * np.arange(50) / 50)
    (fit,) = fit_reflections(model.record, draws[:, None])
    assert fit["amplitude"] == pytest.approx(2e-3)
    assert "autocorrelation gives an amplitude of 0.002" in describe_reflection(fit)
    assert "not detected" not in describe_reflection(fit)


@pytest.mark.slow
def test_at_most_5_of_100_clean_simulations_give_a_mode():
    config, alarms = validate({}), 0
    for seed in range(100):
        settings = SimulationSettings(
            seed=seed,
            array={"antennas": 2},
            band={"start_MHz": 100, "channels": 60, "spacing_kHz": 169.48},
            times={"count": 80, "step_s": 40},
            eor={"bandpower": 5.45e-3},
            foregrounds={"power": 2e4, "sources": 200},
            noise={"variance": 6.47e-4},
            systematics={"reflections": []},
        )
        ((baseline, _),) = make_baselines(settings)
        basis = build_foregrounds(baseline, config.foregrounds).basis
        alarms += bool(search(baseline, basis, config.systematics.search).significance)
    print(f"{alarms} of 100")
    assert alarms <= 5


@pytest.mark.slow
def test_run_and_spectrum_take_the_config_and_find_nothing_more(data_dir, tmp_path, capsys):
    chosen = [data_dir / "hera/nights-even.uvh5", "--set", "data.freq_MHz=[158.5, 167.9]"]
    chosen += ["--set", "data.baselines=[[37, 67], [52, 67]]"]
    _, pasted = scan(tmp_path / "scan", *chosen, "--maps", 0)
    assert pasted.crosstalk and any(r.amplitude for r in pasted.reflections)
    chosen += ["--set", "sampler={draws: 10, burn_in: 5, chains: 1}"]
    for command in ("run", "spectrum"):
        arguments = [command, tmp_path / "scan/systematics.yaml", *chosen, "-o", tmp_path / command]
        assert execute(list(map(str, arguments))) == 0
    printed = capsys.readouterr().out
    assert "the model lacks" not in printed
    assert "Its autocorrelation gives an amplitude" in printed
