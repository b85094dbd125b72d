"""Runs that earlier releases stored open whole, and go on. `make.py` wrote them."""

import csv
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hydra_mpi import open_run, open_spectrum
from tests.released.describe import describe, describe_spectrum, differences

HERE = Path(__file__).parent
RUNS = [(path.parents[1].name, path.parent.name) for path in sorted(HERE.glob("v*/*/run.json"))]
DRAWS = ("bandpower", "systematics", "chisq", "log_posterior", "eor", "foreground_amplitudes")
#: A later gather may word these otherwise, and may have more to say.
TEXTS = ("warnings", "notices", "units_note")


def runs(*beginnings):
    chosen = [run for run in RUNS if run[1].startswith(beginnings or "")]
    return pytest.mark.parametrize(("version", "name"), chosen)


def released(name):
    return json.loads(Path(f"{name}.json").read_text("utf-8"))


def read_csv(path):
    def cell(text):
        try:
            return float(text)
        except ValueError:
            return text

    with Path(path).open(newline="", encoding="utf-8") as file:
        return [{name: cell(text) for name, text in row.items()} for row in csv.DictReader(file)]


def draws_of(name):
    run = open_run(name)
    return {(key, part): np.array(getattr(run[key], part)) for key in run for part in DRAWS}


def assert_begin_with(later, earlier):
    assert earlier
    for name, values in earlier.items():
        assert_array_equal(later[name][: len(values), : values.shape[1]], values, strict=True)


@runs("finished", "failed")
def test_a_posterior_opens_with_the_values_that_its_release_gave(folder, name):
    assert differences(released(name)["run"], describe(name)) == []


@runs()
def test_status_is_what_its_release_gave(command, name):
    assert (
        differences(released(name)["status"], json.loads(command("status", name, "--json"))) == []
    )


@runs()
def test_a_new_gather_gives_the_same_draws_and_statistics(command, name):
    Path(name, "posterior.h5").unlink(missing_ok=True)
    command("gather", name, status=3 if name == "failed" else 0)
    expected, found = released(name)["run"], describe(name)
    assert differences(expected, found, ignore=("digest", "gathered", *TEXTS)) == []
    for key, posterior in expected["posteriors"].items():
        for part in DRAWS:
            assert found["posteriors"][key][part]["digest"] == posterior[part]["digest"]
        assert bool(found["posteriors"][key]["warnings"]) == bool(posterior["warnings"])


@runs("stopped")
def test_a_stopped_run_goes_on_from_its_checkpoints(command, name):
    command("gather", name, "--complete", status=75)
    earlier = draws_of(name)
    assert "Going on from the checkpoints" in command(*released(name)["arguments"])
    # The first chain may have been in burn-in, and so not in the earlier posterior.
    later = {part: draws[-len(earlier[part]) :] for part, draws in draws_of(name).items()}
    assert_begin_with(later, earlier)
    (posterior,) = open_run(name).values()
    assert posterior.bandpower.shape == (2, 24, 16)
    assert 0.5 < posterior.chisq[1, 15:].mean() < 1.5
    assert json.loads(command("status", name, "--json"))["state"] == "done"


@runs("finished")
def test_an_extended_run_keeps_its_earlier_draws(command, name):
    earlier, pools = draws_of(name), {p: p.read_bytes() for p in Path(name).glob("launches/*/*")}
    command(*released(name)["arguments"], "--set=sampler.draws=30", "--set=sampler.chains=3")
    assert_begin_with(draws_of(name), earlier)
    assert [one.bandpower.shape for one in open_run(name).values()] == [(3, 30, 16)] * 2
    assert {path: path.read_bytes() for path in pools} == pools


@runs("failed")
def test_a_failed_chain_is_tried_again(command, name):
    earlier = draws_of(name)
    command(*released(name)["arguments"])
    assert_begin_with(draws_of(name), earlier)
    assert not open_run(name).failed and len(open_run(name)[1, 2, "pI"].chisq) == 2


@runs("finished", "failed")
def test_the_csv_export_has_the_values_that_its_release_gave(command, name):
    command("export", name, "--format", "csv", "-o", "new.csv")
    assert differences(read_csv(f"{name}.csv"), read_csv("new.csv")) == []


@runs("finished")
def test_the_other_exports_hold_its_draws(command, name):
    posterior = open_run(name)[0, 1, "pI"]
    command("export", name, "--format", "arviz", "-o", "new.nc")
    with h5py.File("new.nc") as file:
        assert_array_equal(file["posterior/bandpower"][:, :, 0], posterior.bandpower)
    command("export", name, "--format", "hydra-pspec", "-o", "new")
    assert_array_equal(np.load("new/0-1/dps-eor.npy"), 16 * np.concatenate(posterior.bandpower))

    command(*released(name)["arguments"])  # It learns where its input file is now.
    command("export", name, "--format", "uvh5", "-o", "new.uvh5", "--baseline", "0,1")
    with h5py.File("new.uvh5") as file:
        vis, measured = file["Data/visdata"][..., 0], posterior.weights > 0
    assert vis[measured] == pytest.approx((posterior.vis / posterior.gain_mean)[measured])


@runs("finished")
@pytest.mark.parametrize("pages", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_it_is_reported(command, name, pages):
    command("report", name, "--worst", pages)
    assert "all samples are flagged" in Path(name, "report/index.html").read_text("utf-8")
    assert len(list(Path(name, "report").glob("*.html"))) >= 1 + pages


@pytest.mark.parametrize(("version", "name"), [("v1", "stopped")])
def test_a_version_1_run_is_refused_if_its_model_cannot_be_built_again(command, name, monkeypatch):
    monkeypatch.setattr("hydra_mpi.fitting.kernel.basis.choose_rank", lambda values, snr: 1)
    said = command(*released(name)["arguments"], status=2)
    assert "kernel.rank was" in said


@pytest.mark.parametrize("version", [path.parent.name for path in HERE.glob("v*/spectrum.json")])
def test_a_spectrum_opens_is_exported_and_is_extended(command):
    expected = released("spectrum")
    assert differences(expected["spectrum"], describe_spectrum("spectrum")) == []
    thermal_errors = open_spectrum("spectrum").noise_bandpower
    command("export", "spectrum", "--format", "csv", "-o", "new.csv")
    # A checkout gives the data a new time of writing, so the members are read and checked again.
    command(*expected["arguments"], "--set", "sampler.draws=30")
    assert open_spectrum("spectrum").bandpower.shape[1] == 30
    kept = {name: expected["spectrum"][name] for name in ("edges", "k")}
    assert differences(kept, describe_spectrum("spectrum")) == []
    # That release corrected for no signal loss, and had a fixed number of foreground modes.
    extended = open_spectrum("spectrum")
    uncorrected = extended.noise_bandpower * (1 - extended.signal_loss)
    assert uncorrected == pytest.approx(thermal_errors, rel=0.01)
