"""Spectra that earlier releases stored open whole, resume and extend. See `make_spectra.py`."""

import json
import shlex
from pathlib import Path

import pytest
import yaml
from matplotlib.figure import Figure

from hydra_mpi import open_run, open_spectrum, plots
from tests.released.describe import describe_spectrum, differences
from tests.released.test_runs import read_csv
from tests.released.test_surface import CONFIGS, HERE, SIMULATION, keys_in

SURFACE = json.loads((HERE / "v2/surface.json").read_text())
#: Between them, these set every key that version 2 added.
SPECTRUM_CONFIG = """
data: {files: [sky.uvh5, sky.night2.uvh5], length_m: [10, 40], exclude_antennas: [9], column: DATA,
       flag_MHz: [[150.1, 150.3]]}
noise: {filtered: false}
systematics:
  reflections: [{antenna: 1, delay_ns: 1600, width_ns: 0, amplitude: 0.01}]
  crosstalk: [{delay_ns: [900, 950], fringe_rate_mHz: [-0.01, 0.01]}]
  baselines:
    - antennas: [0, 1]
      reflections: [{antenna: 0, delay_ns: 2000, width_ns: 0, amplitude: 0.01}]
      crosstalk: [{delay_ns: [-950, -900], fringe_rate_mHz: [-0.01, 0.01]}]
spectrum: {k_edges: [0.4, 0.8, 1.3], redundancy_m: 0.5, exclude: [0-2@2458117], memory_GB: 1}
sampler: {draws: 20}
"""
RUN_CONFIG = """
data: {files: [sky.uvh5], baselines: [[0, 1]]}
eor: {bin_width_ns: 600}
sampler: {solver: blocks, chains: 1, draws: 2, burn_in: 0}
spectrum: {delay_edges_ns: [900, 2500]}
"""
SCRIPT = [
    ("spectrum sky.yaml --output a --time-limit 600 --set sampler.draws=20", 0, "spectrum.h5"),
    ("spectrum sky.yaml -o a --set spectrum.exclude=0-2", 2, "--overwrite"),
    ("spectrum sky.yaml -o a --set spectrum.exclude=0-2 --overwrite", 0, "4 members"),
    ("scan sky.uvh5 -o b --maps 0 --set data.baselines=[[0,1]] --overwrite", 0, "detections.csv"),
    ("gather absent --overwrite", 2, "absent"),
    ("report absent --overwrite", 2, "absent"),
]


@pytest.fixture
def version():
    return "v2-spectra"


@pytest.fixture
def released(folder):
    return json.loads(Path("spectra.json").read_text("utf-8"))


def test_a_finished_spectrum_opens_with_the_values_that_its_release_gave(command, released):
    assert differences(released["spectrum"], describe_spectrum("whole")) == []
    command("export", "whole", "--format", "csv", "-o", "new.csv")
    assert differences(read_csv("whole.csv"), read_csv("new.csv")) == []


@pytest.mark.parametrize("name", ["whole", "half"])
def test_status_is_what_its_release_gave(command, released, name):
    assert (
        differences(released["status"][name], json.loads(command("status", name, "--json"))) == []
    )


@pytest.mark.parametrize("name", ["whole", "half"])
def test_it_goes_on_to_the_spectrum_of_a_new_start(command, name):
    stored = open_spectrum("whole")
    for folder in (name, "new"):
        command("spectrum", "sky.yaml", "-o", folder, "--set", "sampler.draws=210")
    resumed, new = open_spectrum(name), open_spectrum("new")
    assert resumed.bandpower.shape[1] == 210 and (resumed.bandpower == new.bandpower).all()
    # A later estimator may differ, but these data are of a perfect instrument.
    assert (abs(resumed.estimate - stored.estimate) < 0.3 * stored.error).all()
    assert resumed.error == pytest.approx(stored.error, rel=0.1)


def test_a_spectrum_that_corrected_for_no_loss_says_so_until_it_is_made_again(command, recwarn):
    with pytest.warns(UserWarning, match="0.2.0.*too low"):
        stored = open_spectrum("whole")
    assert stored.quotable.all() and not stored.signal_loss.any() and stored.cross_estimate is None
    command("spectrum", "sky.yaml", "-o", "whole")
    recwarn.clear()
    assert open_spectrum("whole").signal_loss.all() and not recwarn


def test_a_stopped_spectrum_still_refuses_another_model(command):
    said = command("spectrum", "sky.yaml", "-o", "half", "--set=foregrounds.modes=3", status=2)
    assert "foregrounds.modes" in said


def test_info_and_plan_say_all_that_they_did(command, released):
    assert set(released["info"].splitlines()) <= set(command("info", "sky.yaml").splitlines())
    assert set(released["plan"]) <= set(
        json.loads(command("plan", "sky.yaml", "--spectrum", "--json"))
    )


def test_the_commands_take_the_flags_that_version_2_added(command):
    for line, status, words in SCRIPT:
        assert words in command(*shlex.split(line), status=status)


def test_these_configs_hold_every_key():
    configs = map(yaml.safe_load, (*CONFIGS, SPECTRUM_CONFIG, RUN_CONFIG))
    assert keys_in(list(configs)) >= set(SURFACE["config"])
    assert keys_in(yaml.safe_load(SIMULATION)) | {"times.nights"} >= set(SURFACE["simulation"])


@pytest.mark.parametrize(
    ("name", "text", "opened"),
    [
        ("spectrum", SPECTRUM_CONFIG, open_spectrum),
        pytest.param("run", RUN_CONFIG, open_run, marks=pytest.mark.slow),
    ],
    ids=["spectrum", "run"],
)
def test_a_command_takes_each_key_that_version_2_added(command, folder, name, text, opened):
    Path("all.yaml").write_text(text)
    command(name, "all.yaml", "-o", "a")
    recorded = json.loads(opened("a").config.model_dump_json().replace(f"{folder}/", ""))
    assert differences(yaml.safe_load(text), recorded) == []


def test_a_spectrum_has_its_methods_and_plots(folder):
    spectrum = open_spectrum(dir="whole/spectrum.h5")
    assert (spectrum.quantile(level=0.3) < spectrum.median).all()
    other = spectrum.with_units(cosmology="WMAP9", beam={"diameter_m": 7})
    assert other.mK2_factor != spectrum.mK2_factor
    assert [len(group.members) for group in spectrum.groups] == [4, 2]
    assert spectrum.groups[0].length_m == pytest.approx(14.6)
    assert isinstance(plots.array_spectrum(spectrum=spectrum, truth="sky.truth.h5"), Figure)
    for plot in (plots.array_nulls, plots.array_wedge, plots.array_windows):
        assert plot(spectrum=spectrum).axes
