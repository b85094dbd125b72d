import csv
import shutil

import numpy as np
import pytest

from hydra_mpi import InputError, open_run
from hydra_mpi.api import run_chains
from hydra_mpi.checks.baseline import judged
from hydra_mpi.cli import execute
from hydra_mpi.data import Key, survey
from hydra_mpi.data.offline import offline
from hydra_mpi.export import export_run
from hydra_mpi.results.baseline.summarise import summarise
from hydra_mpi.search.modelling import build_model
from hydra_mpi.simulate import SimulationSettings, simulate
from hydra_mpi.simulate.truth import load_truth
from hydra_mpi.workflow.loading import load_config
from tests.results.made_up import (
    configure,
    files_limited_to,
    make_chain,
    make_posterior,
    make_record,
    write_run,
)

FORMATS = ("arviz", "uvh5", "csv", "hydra-pspec")
TIMES, CHANNELS, DEAD_TIME = 12, 21, 4


def sample_file(source, folder, *overrides):
    config, _ = load_config([str(source)], folder, ["sampler.seed=1", *overrides])
    catalog = survey(config)
    models = (build_model(catalog.load(key), config) for key in catalog.keys)
    posteriors = (
        judged(summarise(model.record, run_chains(model, config), config)) for model in models
    )
    return write_run(folder, posteriors, config)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Three sampled baselines, with flags, a dead time and a strong systematic."""
    folder = tmp_path_factory.mktemp("export")
    settings = SimulationSettings(
        band={"channels": CHANNELS},
        times={"count": TIMES},
        eor={"sky": "independent"},
        foregrounds={"sources": 50},
        systematics={"reflections": [], "modes": [{"index": [-8, 1], "amplitude": [2, 1]}]},
        flags={"fraction": 0.03, "times": [DEAD_TIME]},
    )
    simulate(settings, folder / "sky.uvh5")
    sample_file(
        folder / "sky.uvh5",
        folder / "run",
        "noise.variance=1e-3",
        "systematics.modes=[[-8, 1]]",
        "eor.time_model=independent",
        "sampler={chains: 2, draws: 20, burn_in: 10, seed: 1}",
        "output.fields_every=7",
    )
    return folder


@pytest.fixture(scope="module")
def run(folder):
    return open_run(folder / "run")


def read_uvh5(path):
    from pyuvdata import UVData

    with offline():
        return UVData.from_file(str(path), file_type="uvh5")


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_opens_the_draws_and_agrees_on_their_diagnostics(run, tmp_path):
    import arviz

    export_run(run.path, "arviz", tmp_path / "draws.nc")
    data = arviz.from_netcdf(tmp_path / "draws.nc")
    assert list(data.posterior.baseline) == ["0-1-pI", "0-2-pI", "1-2-pI"]
    ours, theirs = run[0, 2, "pI"], data.posterior.sel(baseline="0-2-pI")
    assert theirs.bandpower.dims == ("chain", "draw", "delay_ns")
    assert np.array_equal(theirs.delay_ns, ours.delay_ns)
    assert np.array_equal(theirs.power_mK2, ours.power_mK2)
    assert np.array_equal(theirs.systematics_real + 1j * theirs.systematics_imag, ours.systematics)
    assert np.array_equal(data.sample_stats.lp[..., 1], ours.log_posterior)
    assert np.array_equal(data.constant_data.k_parallel[1], ours.k_parallel)
    assert arviz.ess(theirs).bandpower.values == pytest.approx(ours.ess_bulk)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_pads_baselines_that_differ_and_refuses_two_bands(tmp_path):
    import arviz

    short = {"key": Key(0, 2, "pI"), "vis_units": "uncalib"}
    posteriors = [
        make_posterior(configure(systematics={}), layout=short, length=10),
        make_posterior(layout={"key": Key(0, 3, "pI")}, length=30),
        make_posterior(layout={"key": Key(0, 4, "pI"), "freq_Hz": 1e8 + 2e5 * np.arange(8)}),
    ]
    write_run(tmp_path, posteriors)
    with pytest.raises(InputError, match="other delays"):
        export_run(tmp_path, "arviz", tmp_path / "draws.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["posterior.h5"]
    lines = export_run(tmp_path, "arviz", tmp_path / "draws.nc", ["0,2", "3-0-pi"])
    assert "padded with NaN" in lines[1]
    first = arviz.from_netcdf(tmp_path / "draws.nc").posterior.isel(baseline=0)
    assert np.array_equal(first.bandpower.dropna("draw"), posteriors[0].bandpower)
    assert first.power_mK2.isnull().all()
    assert first.systematics_real.isnull().all()


def test_pyuvdata_reads_the_sky_without_its_gaps_or_systematics(folder, run, tmp_path):
    export_run(run.path, "uvh5", tmp_path / "clean.uvh5")
    clean, original = read_uvh5(tmp_path / "clean.uvh5"), read_uvh5(folder / "sky.uvh5")
    assert "in-painted" in clean.history
    assert "systematics gain" in clean.history
    assert clean.get_antpairpols() == list(run)
    assert (clean.vis_units, clean.pol_convention) == ("Jy", original.pol_convention)
    for key in run:
        truth = load_truth(folder / "sky.truth.h5", key)
        sky, was_flagged = truth.eor + truth.foreground, original.get_flags(key)
        assert list(np.flatnonzero(clean.get_flags(key).any(axis=1))) == [DEAD_TIME]
        assert np.array_equal(clean.get_times(key), original.get_times(key))
        assert np.array_equal(clean.get_nsamples(key), original.get_nsamples(key) * ~was_flagged)
        error, painted = abs(clean.get_data(key) - sky), was_flagged & ~clean.get_flags(key)
        before = abs(original.get_data(key) - sky)[~was_flagged].mean()
        assert error[~was_flagged].mean() < 0.03 * before
        assert np.median(error[painted]) < 0.02 * np.median(abs(sky))


def test_uvh5_keeps_each_pol_of_real_data_in_its_place(data_dir, tmp_path):
    source = data_dir / "hydra-pspec" / "vis-eor.uvh5"  # Its pair is stored as (1, 0).
    run = sample_file(
        source,
        tmp_path / "run",
        "data={files: [" + str(source) + "], pol: [yy, xx], freq_MHz: [100, 103]}",
        "noise.variance=1e-4",
        "foregrounds.modes=2",
        "eor.time_model=independent",
        "sampler={chains: 1, draws: 1, burn_in: 0, seed: 1}",
    )
    export_run(run.path, "uvh5", tmp_path / "clean.uvh5")
    clean, original = read_uvh5(tmp_path / "clean.uvh5"), read_uvh5(source)
    for pol in ("xx", "yy"):
        expected = original.get_data(0, 1, pol)[:, : clean.Nfreqs]
        np.testing.assert_allclose(clean.get_data(0, 1, pol), expected, rtol=1e-12)


@pytest.mark.parametrize("fault", ["gone", "changed"])
def test_uvh5_needs_the_inputs_as_they_were(folder, run, tmp_path, fault):
    import h5py

    copy = tmp_path / "copy.uvh5"
    if fault == "changed":
        shutil.copy(folder / "sky.uvh5", copy)
        with h5py.File(copy, "r+") as file:
            file["Data/visdata"][...] = 2 * file["Data/visdata"][...]
    data = run.config.data.model_copy(update={"files": [copy]})
    write_run(tmp_path / "run", run.values(), run.config.model_copy(update={"data": data}))
    with pytest.raises(InputError, match="put them back"):
        export_run(tmp_path / "run", "uvh5", tmp_path / "clean.uvh5")
    assert not (tmp_path / "clean.uvh5").exists()


def test_the_csv_holds_the_summary_to_the_last_digit(run, tmp_path, capsys):
    path = tmp_path / "new folder" / "summary.csv"
    assert execute(["export", str(run.path.parent), "--format", "csv", "-o", str(path)]) == 0
    assert "3 baselines" in capsys.readouterr().out
    rows, posterior = read_csv(path), run[1, 2, "pI"]
    assert len(rows) == 3 * CHANNELS
    assert (rows[-1]["ant1"], rows[-1]["ant2"], rows[-1]["pol"]) == ("1", "2", "pI")
    for name in (
        "delay_ns",
        "median",
        "upper_limit_mK2",
        "upper_limit_delta2_mK2",
        "rhat",
        "noise_bandpower",
    ):
        assert [float(row[name]) for row in rows[-CHANNELS:]] == list(getattr(posterior, name))
    assert float(rows[-1]["low_95"]) == posterior.quantile(0.025)[-1]


@pytest.mark.parametrize("format", ["csv", "arviz", "hydra-pspec"])
def test_an_export_repeats_the_warnings_and_holds_them(tmp_path, format):
    posterior = make_posterior(chisq=3)
    write_run(tmp_path, [posterior])
    path, (warning,) = tmp_path / "out", posterior.warnings
    assert f"Warning: {warning}" in export_run(tmp_path, format, path)
    assert warning.encode() in (path / "hydra-mpi.json" if path.is_dir() else path).read_bytes()


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", "\tx", " =1", '=A1,"\nx'])
def test_text_in_the_csv_stays_text(tmp_path, text):
    write_run(tmp_path, [make_posterior(layout={"vis_units": text}, length=4)])
    lines = export_run(tmp_path, "csv", tmp_path / "summary.csv")
    row = read_csv(tmp_path / "summary.csv")[0]
    assert row["vis_units"] == "'" + text
    assert float(row["delay_ns"]) < 0
    assert row["median_mK2"] == ""
    assert "unknown units" in row["units_note"]
    assert "unknown units" in lines[1]


def test_hydra_pspecs_files_have_its_shapes_and_its_normalisation(run, tmp_path):
    export_run(run.path, "hydra-pspec", tmp_path)
    posterior = run[0, 2, "pI"]
    files = {path.stem: np.load(path) for path in (tmp_path / "0-2").iterdir()}
    modes = posterior.record.arrays["foreground_basis"].shape[1]
    assert {name: array.shape for name, array in files.items()} == {
        "dps-eor": (40, CHANNELS),
        "ln-post": (40,),
        "cov-eor": (CHANNELS, CHANNELS),
        "gcr-eor": (6, TIMES, CHANNELS),
        "fg-amps": (6, TIMES, modes),
        "chisq": (6, TIMES, CHANNELS),
    }
    assert np.array_equal(files["dps-eor"][20:], CHANNELS * posterior.bandpower[1])
    # Its transform is a plain DFT about the central channel.
    centred = np.arange(CHANNELS) - CHANNELS // 2
    dft = np.exp(-2j * np.pi * np.outer(centred, centred) / CHANNELS)
    last = files["dps-eor"][-1]
    spectrum = dft @ files["cov-eor"] @ dft.conj().T
    np.testing.assert_allclose(spectrum, np.diag(last), atol=1e-12 * last.max())
    per_sample = files["chisq"].sum(axis=(1, 2)) / np.count_nonzero(posterior.weights)
    assert per_sample == pytest.approx(posterior.chisq[:, ::7].ravel())


def test_hydra_pspecs_map_estimate_is_the_spectrum_of_the_filtered_field(tmp_path):
    config = configure(sampler={"scheme": "map", "fixed": {"bandpower": 1}})
    record = make_record(config)
    field = record.arrays["vis"]
    chain = make_chain(record, 1, fields=field[None])
    write_run(tmp_path, [judged(summarise(record, [chain], config))], config)
    export_run(tmp_path, "hydra-pspec", tmp_path / "out")
    expected = np.fft.fftshift(abs(np.fft.fft(field)) ** 2, axes=1).mean(axis=0, keepdims=True)
    assert np.load(tmp_path / "out/0-1/dps-eor.npy") == pytest.approx(expected)


@pytest.mark.slow
def test_hydra_pspecs_own_example_gives_its_eor_spectrum(data_dir, tmp_path):
    source = data_dir / "hydra-pspec"
    run = sample_file(source / "config.yaml", tmp_path / "run", "sampler.draws=100")
    export_run(run.path, "hydra-pspec", tmp_path / "out")
    eor = read_uvh5(source / "vis-eor.uvh5")
    stokes_i = eor.get_data(0, 1, "xx") + eor.get_data(0, 1, "yy")
    expected = np.fft.fftshift(abs(np.fft.fft(stokes_i)) ** 2, axes=1).mean(axis=0)
    found = np.load(tmp_path / "out/0-1/dps-eor.npy").mean(axis=0)
    away = abs(np.arange(120) - 60) > 10
    assert np.median(abs(found / expected - 1)[away]) < 0.1
    assert np.load(tmp_path / "out/0-1/fg-amps.npy").shape == (100, 203, 12)


def test_hydra_pspec_with_two_pols_and_no_whole_fields(tmp_path):
    posteriors = [make_posterior(layout={"key": Key(0, 1, pol)}, length=4) for pol in ("xx", "yy")]
    write_run(tmp_path, posteriors, skipped=[(Key(0, 2, "xx"), "all samples are flagged")])
    lines = export_run(tmp_path, "hydra-pspec", tmp_path / "out")
    assert "output.fields_every" in lines[1]
    assert "no posterior: 1" in lines[2]
    assert np.load(tmp_path / "out/yy/0-1/gcr-eor.npy").shape == (0, 40, 8)


@pytest.mark.parametrize("format", FORMATS)
def test_an_export_replaces_only_an_earlier_one_and_only_if_asked(folder, run, tmp_path, format):
    (tmp_path / "notes.txt").write_text("mine")
    for precious in (folder / "sky.uvh5", run.path, folder / "run", tmp_path / "notes.txt"):
        before = precious.stat()
        with pytest.raises(InputError, match=r"something other|is a folder|is a file"):
            export_run(run.path, format, precious, overwrite=True)
        after = precious.stat()
        assert (after.st_ino, after.st_mtime_ns) == (before.st_ino, before.st_mtime_ns)

    path = tmp_path / "out"
    export_run(run.path, format, path, ["0,1"])
    with pytest.raises(InputError, match="--overwrite"):
        export_run(run.path, format, path)
    assert "1 baseline." in export_run(run.path, format, path, ["1,2"], overwrite=True)[0]
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["notes.txt", "out"]


@pytest.mark.parametrize("format", FORMATS)
def test_an_export_that_does_not_fit_leaves_the_earlier_one(run, tmp_path, format):
    def sizes():
        return {path: path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()}

    export_run(run.path, format, tmp_path / "out")
    before = sizes()
    with (
        files_limited_to(max(before.values()) - 5000),
        pytest.raises(InputError, match="cannot write"),
    ):
        export_run(run.path, format, tmp_path / "out", overwrite=True)
    assert sizes() == before


def test_an_export_that_has_been_worked_on_is_something_else(run, tmp_path):
    export_run(run.path, "hydra-pspec", tmp_path / "hydra-pspec")
    (tmp_path / "hydra-pspec" / "0-1" / "plot.png").touch()
    export_run(run.path, "uvh5", tmp_path / "first.uvh5")
    with offline():
        fewer = read_uvh5(tmp_path / "first.uvh5").select(bls=[(0, 1)], inplace=False)
        fewer.write_uvh5(str(tmp_path / "uvh5"))
    for format in ("hydra-pspec", "uvh5"):
        with pytest.raises(InputError, match="something other"):
            export_run(run.path, format, tmp_path / format, overwrite=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["-o", "x.csv", "--baseline", "7,8"], "holds (0, 1, pI)"),
        (["-o", "x.csv", "--baseline", "first"], "ANT1,ANT2"),
        (["-o", "file/x.csv"], "cannot write"),
    ],
)
def test_bad_arguments_get_one_message(run, tmp_path, monkeypatch, capsys, options, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    assert execute(["export", str(run.path), "--format", "csv", *options]) == 2
    assert words in capsys.readouterr().err
