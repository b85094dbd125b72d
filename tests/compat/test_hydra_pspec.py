"""hydra-pspec's configs give its model, or are refused by its own keys."""

import math

import numpy as np
import pytest
import yaml

from hydra_mpi import InputError, open_run
from hydra_mpi.cli import execute
from hydra_mpi.data import Key, survey
from hydra_mpi.workflow.loading import load_config
from tests.data import forms

SHAPE = forms.TIMES, forms.CHANNELS


@pytest.fixture(scope="module")
def visibilities(tmp_path_factory):
    """Stored as (j, i), with a convention and nsamples that hydra-pspec pays no heed to."""
    data = forms.conjugated(forms.clean())
    data.nsample_array[:] = 3
    return forms.save(data, tmp_path_factory.mktemp("hydra-pspec") / "vis.uvh5")


@pytest.fixture
def translate(tmp_path, visibilities):
    def translate(overrides=(), **keys):
        for key, value in keys.items():
            if isinstance(value, np.ndarray):
                np.save(tmp_path / f"{key}.npy", value)
                keys[key] = f"./{key}.npy"
        path = tmp_path / "config.yaml"
        path.write_text(yaml.safe_dump({"file_paths": [str(visibilities)], **keys}))
        return load_config([str(path)], None, overrides)

    return translate


def test_its_defaults(translate, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config, notices = translate()
    assert (config.foregrounds.basis, config.foregrounds.modes) == ("legendre", 8)
    assert (config.eor.prior, config.eor.time_model) == ("uniform", "independent")
    unbounded = [(each.delay_index, each.bounds) for each in config.eor.by_delay]
    assert unbounded == [((-8, -1), (0, math.inf)), ((1, 7), (0, math.inf))]
    assert any("has no posterior" in notice for notice in notices)
    assert (config.sampler.chains, config.sampler.draws, config.sampler.burn_in) == (1, 100, 0)
    assert config.output.fields_every == 1
    assert config.output.dir == tmp_path / "results-150.000-151.500MHz-Niter-100"
    catalog = survey(config)
    assert catalog.keys == [Key(*pair, "pI") for pair in forms.CROSSES]
    assert (catalog.load(catalog.keys[0]).weights == 1 / 100).all()


def test_arrays_in_a_folder_for_each_baseline(translate, tmp_path):
    rng = np.random.default_rng(0)
    arrays = {}
    for pair in "2-5", "2-9":
        (tmp_path / "arrays" / pair).mkdir(parents=True)
        arrays = {
            "noise": rng.normal(size=SHAPE) + 1j,
            "nsamples": rng.uniform(1, 4, SHAPE),
            "flags": rng.random(SHAPE) < 0.1,
            "noise_cov": np.diag(rng.uniform(1, 2, 16)),
            "evecs-150.000-151.500MHz": rng.normal(size=(16, 16)),
        }
        for name, array in arrays.items():
            np.save(tmp_path / "arrays" / pair / f"{name}.npy", array)
    keys = {"fgmodes": "arrays"}
    for name in "noise", "nsamples", "flags", "noise_cov":
        keys |= {name: "arrays", f"{name}_file": f"{name}.npy"}
    config, _ = translate(ant_str="5_2,2_9", **keys)

    found, data = survey(config).load(Key(2, 9, "pI")), forms.clean()
    vis = data.get_data(2, 9, "xx") + data.get_data(2, 9, "yy")
    vis += arrays["noise"] / np.sqrt(arrays["nsamples"])
    np.testing.assert_allclose(found.vis, ~arrays["flags"] * vis)
    np.testing.assert_allclose(found.weights, ~arrays["flags"] / arrays["noise_cov"].diagonal())
    assert (
        config.foregrounds.basis == tmp_path / "arrays/{ant1}-{ant2}/evecs-150.000-151.500MHz.npy"
    )


def test_bounds_are_divided_by_the_channels_that_are_used(translate):
    prior = {"n_ps_prior_bins": 2, "ps_prior_lo": 1, "ps_prior_hi": 20}
    for config, _ in (
        translate(freq_range="150.2-151.1", **prior),
        translate(["data.freq_MHz=[150.2, 151.1]"], **prior),
    ):
        (central,) = config.eor.by_delay
        assert (central.delay_index, central.prior) == ((-2, 2), "log-uniform")
        assert (central.bounds, config.eor.bounds) == ((0.1, 2), (0, math.inf))


def test_a_list_of_frequencies(translate):
    config, _ = translate(freq_range="150.11,150.2,150.29", Nfgmodes=1)
    np.testing.assert_array_equal(survey(config).freq_Hz, forms.FREQ_HZ[1:4])


@pytest.mark.parametrize("text", ["2_5", "2", "(2,5)_9", "cross,-9", "all", "auto"])
def test_ant_str_selects_what_pyuvdata_does(translate, text):
    expected = forms.part(forms.clean(), ant_str=text).get_antpairs()
    assert sorted(translate(ant_str=text)[0].data.baselines) == sorted(expected)


def test_an_unquoted_pair_is_not_a_number(tmp_path, visibilities):
    (tmp_path / "config.yaml").write_text("ant_str: 2_5\nNiter: 3\n")
    config, _ = load_config([str(tmp_path / "config.yaml"), str(visibilities)], None, ["Niter=4"])
    assert (config.data.baselines, config.sampler.draws) == ([(2, 5)], 4)


def test_the_printed_config_is_equivalent(translate, tmp_path):
    config, notices = translate(
        ["sampler.chains=2"],
        noise=np.ones(SHAPE),
        noise_cov=np.eye(16),
        ps_prior_lo=1e-7,
        ps_prior_hi=2,
        seed=5,
        out_dir=".",
        dirname="results",
    )
    (tmp_path / "ours.yaml").write_text(notices[-1].split("\n", 1)[1])
    assert load_config([str(tmp_path / "ours.yaml")]) == (config, [])
    assert config.output.dir == tmp_path / "results"


def test_keys_with_no_effect_get_a_notice(translate):
    keys = {"sigcov0": np.eye(16), "Nproc": 2, "write_Niter": 5, "clobber": True, "verbose": True}
    keys |= {"nsamples": np.ones(SHAPE), "flags_file": "flags.npy"}
    notices = " ".join(translate(**keys)[1])
    assert all(f"`{key}` has no effect" in notices for key in keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"noise_cov": np.eye(16) + 0.1}, "`noise_cov`: .* is not diagonal"),
        ({"noise": np.ones((3, 3))}, "`noise`: .* has shape"),
        ({"flags": "."}, "`flags` is the folder .*`flags_file`"),
        ({"fgmodes": "absent.npy"}, "`fgmodes`: .* no such file"),
        ({"fgmodes": np.eye(15)}, r"`fgmodes`: .* has shape \(15, 15\)"),
        ({"Nfgmodes": 16}, "`Nfgmodes`"),
        ({"ant_str": "2_7"}, r"`ant_str`: \[2, 7\] is not in the files"),
        ({"ant_str": "7"}, "`ant_str`: .*7"),
        ({"ant_str": "2x_5x"}, "`ant_str`: .* picks polarisations"),
        ({"ant_str": "near"}, "`ant_str`: Unparsable"),
        ({"freq_range": "150.1,150.5"}, "`freq_range`: .* neighbouring channels"),
        ({"freq_range": "10-20"}, "`freq_range`: .* The files cover"),
        ({"freq_range": "low-high"}, "`freq_range`: give"),
        ({"ps_prior_hi": 2}, "`ps_prior_lo`"),
        ({"ps_prior_lo": 1, "ps_prior_hi": 2, "n_ps_prior_bins": 9}, "`n_ps_prior_bins`"),
        ({"Nitter": 5}, "Did you mean `Niter`"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(translate, keys, message):
    with pytest.raises(InputError, match=message):
        translate(**keys)


def test_arrays_for_descending_channels_are_refused(translate, tmp_path):
    path = forms.save(forms.descending(forms.clean()), tmp_path / "descending.uvh5")
    with pytest.raises(InputError, match="`noise` follows the files' order"):
        translate(file_paths=[str(path)], noise=np.ones(SHAPE))


def test_map_estimate_is_the_wiener_filter_of_sigcov0(translate, tmp_path):
    waves = np.exp(2j * np.pi * np.outer(np.arange(16), np.arange(-8, 8)) / 16) / 4
    signal = (waves * np.linspace(10, 400, 16)) @ waves.conj().T  # Lopsided in delay.
    translate(ant_str="2_5", map_estimate=True, sigcov0=signal, Nfgmodes=2)
    assert execute(["run", str(tmp_path / "config.yaml"), "-o", str(tmp_path / "run")]) == 0

    data = forms.clean()
    vis = data.get_data(2, 5, "xx") + data.get_data(2, 5, "yy")
    smooth = np.stack([np.ones(16), np.linspace(-1, 1, 16)], -1)
    inverse = np.linalg.inv(signal + 100 * np.eye(16))
    fitted = smooth @ np.linalg.solve(smooth.T @ inverse @ smooth, smooth.T @ inverse @ vis.T)
    expected = (signal @ inverse @ (vis.T - fitted)).T
    np.testing.assert_allclose(open_run(tmp_path / "run")[2, 5, "pI"].eor_mean, expected, atol=1e-8)


@pytest.mark.parametrize(
    "options", [["--set", "Niter=12"], pytest.param([], marks=pytest.mark.slow)]
)
def test_its_own_example_recovers_the_spectrum(data_dir, tmp_path, capsys, options):
    folder, run, export = data_dir / "hydra-pspec", str(tmp_path / "run"), tmp_path / "export"
    assert execute(["run", str(folder / "config.yaml"), "-o", run, *options]) == 0
    assert "The equivalent config" in "".join(capsys.readouterr())
    assert execute(["export", run, "--format", "hydra-pspec", "-o", str(export)]) == 0

    (eor,) = forms.load_all(folder / "vis-eor.uvh5", {"variance": 1}, pol_convention="sum").values()
    truth = np.mean(np.abs(np.fft.fftshift(np.fft.fft(eor.vis), axes=1)) ** 2, axis=0)
    draws = np.load(export / "0-1" / "dps-eor.npy")
    assert draws.shape == (12 if options else 1000, 120)
    error = np.abs(draws.mean(axis=0) / truth - 1)[np.abs(np.arange(-60, 60)) > 10]
    print(f"median error {np.median(error):.4f}")
    assert np.median(error) < 0.1
