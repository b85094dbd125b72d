import h5py
import numpy as np
import pytest
from pyuvdata import UVData

from hydra_mpi.cli import execute
from hydra_mpi.data import survey
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import power, to_delay
from hydra_mpi.search.modelling import build_model
from hydra_mpi.simulate import SimulationSettings, make_baselines, simulate
from hydra_mpi.simulate.truth import load_truth
from hydra_mpi.workflow.loading import load_config

REFLECTION = {"antenna": 1, "delay_ns": 1250.0, "amplitude": 0.02, "phase_rad": 0.7}
SMALL = {
    "band": {"channels": 32},
    "times": {"count": 20},
    "eor": {"sky": "independent", "slope": -1},
    "foregrounds": {"sources": 100},
    "systematics": {"reflections": [REFLECTION]},
    "flags": {"fraction": 0.1, "channels": [3], "times": [5]},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    simulate(SimulationSettings(**SMALL), folder / "a [1].uvh5")
    return folder


def test_the_config_reads_back_what_was_simulated(folder):
    config, _ = load_config([str(folder / "a [1].yaml")])
    catalog = survey(config)
    observed = make_baselines(SimulationSettings(**SMALL))
    assert catalog.keys == [baseline.key for baseline, _ in observed]
    for baseline, truth in observed:
        loaded = catalog.load(baseline.key)
        for name in ("vis", "weights", "freq_Hz", "uvw_m", "latitude_deg", "dish_diameter_m"):
            assert getattr(loaded, name) == pytest.approx(getattr(baseline, name), abs=1e-6)
        assert loaded.time_s == pytest.approx(baseline.time_s, abs=0.01)
        stored = load_truth(folder / "a [1].truth.h5", baseline.key)
        residual = loaded.vis - stored.gain * (stored.eor + stored.foreground)
        assert np.mean((loaded.weights * power(residual))[loaded.weights > 0]) == pytest.approx(
            1, abs=0.15
        )
        assert stored.reflections == truth.reflections
        assert bool(len(build_model(loaded, config).systematics.modes)) == (1 in baseline.key[:2])


def test_flags_move_and_autocorrelations_give_the_noise(folder):
    uvdata = UVData.from_file(folder / "a [1].uvh5")
    flags = uvdata.get_flags(0, 1)
    assert flags[5].all() and flags[:, 3].all()
    assert 0.12 < flags.mean() < 0.23
    assert not np.array_equal(flags, uvdata.get_flags(0, 2))
    product = abs(uvdata.get_data(0, 0) * uvdata.get_data(2, 2))
    assert product / (90 * 200e3) == pytest.approx(1e-3, rel=0.01)
    ripple = np.fft.fft(uvdata.get_data(1, 1).mean(axis=0))
    assert abs(ripple[8] / ripple[0]) == pytest.approx(0.02, rel=0.02)


def test_a_reflection_is_at_plus_its_delay_for_the_first_antenna(folder):
    for key, index in {(1, 2, "pI"): 8, (0, 1, "pI"): -8, (1, 0, "pI"): 8}.items():
        truth = load_truth(folder / "a [1].truth.h5", key)
        spectrum = to_delay(truth.gain[0] - 1) / np.sqrt(32)
        phase_rad = np.sign(index) * (2 * np.pi * 150e6 * 1250e-9 + 0.7)
        assert spectrum[16 + index] == pytest.approx(0.02 * np.exp(1j * phase_rad))
        assert truth.bandpower.argmax() == 16
    assert load_truth(folder / "a [1].truth.h5", (0, 9, "pI")) is None


def test_index_modes_are_the_papers_and_leave_the_sky_and_noise_alone():
    def observe(modes):
        systematics = {"reflections": [], "modes": modes}
        return make_baselines(SimulationSettings(**SMALL | {"systematics": systematics}))[0]

    (plain, _), (baseline, truth) = observe([]), observe([{"index": [5, -2], "amplitude": [1, 4]}])
    time, channel = np.ogrid[:20, :32]
    mode = np.exp(2j * np.pi * (5 * channel / 32 - 2 * time / 20)) / np.sqrt(20 * 32)
    added = (1 + 4j) * mode * (truth.eor + truth.foreground) * (baseline.weights > 0)
    assert baseline.vis - plain.vis == pytest.approx(added)
    assert truth.systematics == [1 + 4j]


def test_a_truth_that_is_newer_or_damaged_is_refused(folder, tmp_path):
    path = tmp_path / "b.truth.h5"
    path.write_bytes((folder / "a [1].truth.h5").read_bytes())
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(InputError, match="format version 3"):
        load_truth(path, (0, 1, "pI"))
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="cannot read"):
        load_truth(path, (0, 1, "pI"))


def test_the_papers_truth(data_dir):
    truth = load_truth(data_dir / "paper/truth.npz", (0, 1, "pI"))
    assert truth.bandpower == pytest.approx(np.full(60, 5.454e-3), rel=1e-3)
    assert (truth.foreground.shape, truth.systematics[0]) == ((80, 60), 1 + 4j)


def test_the_command_writes_once_unless_told_to_overwrite(tmp_path, capsys):
    (settings := tmp_path / "settings.yaml").write_text(
        "eor: {sky: independent}\ntimes: {count: 1}"
    )
    command = ["simulate", str(settings), "-o", str(path := tmp_path / "new" / "x.uvh5")]
    assert execute([*command, "--set", "array.antennas=7", "--set", "array.baselines=12"]) == 0
    uvdata = UVData.from_file(path, ant_str="cross")
    assert np.linalg.norm(uvdata.uvw_array, axis=1) == pytest.approx([14.6] * 12)
    assert execute(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert execute([*command, "--overwrite"]) == 0
    assert sorted(one.name for one in path.parent.iterdir()) == ["x.truth.h5", "x.uvh5", "x.yaml"]
    assert execute([*command[:2], "-o", str(tmp_path / "settings.uvh5"), "--overwrite"]) == 2


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("band.chanels=3", "channels"),
        ("array.baselines=4", "only 3 baselines"),
        ("array.baselines=[[0, 3]]", "from 0 to 2"),
        ("array.antennas=[[0, 0], [0, 0]]", "all different"),
        ("array.antennas=[[0, 0], [5000, 0]]", "eor.sky: independent"),
        ("array.antennas=300", "over the limit"),
        ("flags.times=60", "from 0 to 59"),
        ("systematics.reflections={antenna: 3, delay_ns: 900, amplitude: 0.1}", "no antenna 3"),
    ],
)
def test_bad_settings_get_one_message_and_no_files(tmp_path, capsys, override, message):
    assert execute(["simulate", "-o", str(tmp_path / "x.uvh5"), "--set", override]) == 2
    assert message in " ".join(capsys.readouterr().err.split())
    assert not list(tmp_path.iterdir())


def test_nights_share_their_lsts_and_sky_but_not_their_noise(tmp_path, capsys):
    settings = ["times={count: 20, nights: 2}", "array={antennas: [[0, 0], [15, 0], [30, 0]]}"]
    settings += ["band.channels=16", "systematics.reflections=[]", "eor.bandpower=1"]
    command = ["simulate", "-o", str(tmp_path / "sky.uvh5"), *(f"--set={one}" for one in settings)]
    assert execute(command) == 0
    assert "hydra-mpi spectrum" in capsys.readouterr().out
    config, _ = load_config([str(tmp_path / "sky.yaml")])
    first, second = map(UVData.from_file, config.data.files)
    np.testing.assert_allclose(first.lst_array, second.lst_array, atol=1e-5)
    assert second.time_array.min() - first.time_array.min() == pytest.approx(0.99727, abs=1e-5)
    for night, pair in ((second, (0, 1)), (second, (1, 2))):
        flags = first.get_flags(0, 1), night.get_flags(pair)
        difference = (first.get_data(0, 1) - night.get_data(pair))[~(flags[0] | flags[1])]
        assert power(difference).mean() == pytest.approx(2e-3, rel=0.2)
        assert (flags[0] != flags[1]).any()

    (tmp_path / "sky.uvh5").unlink()
    assert execute(command) == 2
    assert "sky.night2.uvh5" in capsys.readouterr().err
