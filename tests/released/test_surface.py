"""Every released command, flag, config key and Python name is called here, and still works."""

import json
import pickle
import shlex
from pathlib import Path

import numpy as np
import pytest
import yaml
from matplotlib.figure import Figure

import hydra_mpi
from hydra_mpi import plots
from tests.released.describe import describe_functions, describe_posterior, differences, flags_in

HERE = Path(__file__).parent
SURFACE = json.loads((HERE / "v1/surface.json").read_text())
SMALL = "--set sampler.draws=2 --set sampler.burn_in=0 --set sampler.chains=1"
ONE = "--set data.baselines=[[0,1]]"

#: Command lines that run in turn, each with its exit status and words that it prints.
SCRIPTS = {
    "run": [
        (f"run sky.yaml -o a {SMALL} --part 1/2 --time-limit 1-00:00:00", 0, "part 1/2"),
        (f"run sky.yaml --output a {SMALL} --no-gather", 0, "hydra-mpi gather"),
        (f"run sky.yaml -o a {SMALL} --set sampler.seed=8", 2, "sampler.seed"),
        (f"run sky.uvh5 -o b {SMALL} {ONE} --set noise.variance=1e-3", 0, "posterior.h5"),
    ],
    "plan": [
        (f"plan sky.yaml -o a {SMALL} {ONE} --ranks 2 --json", 0, '"core_hours"'),
        ("plan absent.yaml --output a", 2, "absent.yaml"),
    ],
    "status": [("status stopped", 0, "stopped"), ("status --json finished", 0, '"done"')],
    "gather": [("gather stopped --complete --time-limit 600", 75, "unfinished")],
    "scan": [
        (f"scan sky.yaml -o a {ONE} --maps 0 --no-autos", 0, "detections.csv"),
        (f"scan sky.uvh5 --output b {ONE} --maps 0 --autos", 0, "systematics.yaml"),
    ],
    "report": [
        ("report finished -o a --worst 0 --truth sky.truth.h5", 0, "index.html"),
        ("report finished --output a -b 7,8", 2, "holds (0, 1, pI)"),
        ("report finished --baseline 7,8,pI", 2, "holds (0, 1, pI)"),
    ],
    "export": [
        ("export finished --format csv -o a.csv", 0, "2 baselines"),
        ("export finished --format csv -o a.csv", 2, "--overwrite"),
        ("export finished --format CSV --output a.csv --baseline 0,1 --overwrite", 0, "1 baseline"),
    ],
    "simulate": [
        ("simulate --output sky.uvh5", 2, "--overwrite"),
        ("simulate -o sky.uvh5 --overwrite --set eor.sky=independent", 0, "sky.truth.h5"),
    ],
    # tests/examples/ runs these two to their ends.
    "demo": [("demo -o finished", 2, "finished"), ("demo --output failed", 2, "failed")],
    "paper": [
        ("paper finished -o a", 2, "case1.uvh5"),
        (f"paper --output finished {SMALL}", 2, "finished"),
    ],
}

#: Between them, these set every key. Some keys exclude each other.
CONFIGS = [
    """
    data: {baselines: [[0, 1]], pol: [pI], pol_convention: avg, freq_MHz: [149, 154],
           lst_hours: [0, 23.99], ignore_nsamples: true, flags: flags.npy,
           flag_whole_channels: true}
    noise: {covariance: variance.npy, added: noise.npy, added_nsamples: ones.npy}
    foregrounds: {basis: legendre, modes: 3, prior_covariance: prior.npy}
    eor:
      prior: log-uniform
      bounds: [1.0e-6, 1000.0]
      by_delay: [{delay_ns: [-400, 400], prior: uniform}, {delay_index: [3, 4], bounds: [0.001, 1]}]
      kernel: {width_s: 900, fringe_rate_mHz: -0.4, segment_widths: 5}
    systematics:
      modes: [[3, 1]]
      reflections: [{antenna: 1, delay_ns: 1600, width_ns: 0}]
      boxes: [{delay_ns: [900, 950], fringe_rate_mHz: [1, 1.5]}]
      baselines:
        - antennas: [0, 1]
          pol: pI
          modes: [[-3, 1]]
          reflections: [{antenna: 0, delay_ns: 2000, width_ns: 0}]
          boxes: [{delay_ns: [-2100, -2050], fringe_rate_mHz: [1, 1.5]}]
      prior_std: 10
    beam: {type: gaussian, fwhm_deg: 10}
    cosmology: {name: WMAP9, parameters: {H0: 70}}
    sampler: {scheme: collapsed, chains: 1, draws: 2, burn_in: 1, seed: 1, target_ess: 100,
              target_rhat: 1.01, round_draws: 10}
    output: {dir: a, store: shards, checkpoint_seconds: 30, fields_every: 1}
    """,
    """
    data: {baselines: [[0, 1]]}
    noise: {variance: 0.001}
    foregrounds: {basis: dpss, buffer_ns: 120, prior_std: [1000]}
    eor: {time_model: independent}
    systematics: {find: true, search: {false_alarm: 0.001, max_detections: 1}}
    beam: {type: dish, diameter_m: 12}
    sampler: {scheme: map, fixed: {bandpower: [0.01]}}
    output: {dir: a}
    """,
    """
    data: {baselines: [[0, 1]]}
    noise: {variance: 0.001}
    eor: {time_model: independent}
    systematics: {modes: [[3, 1]]}
    beam: {type: uvbeam, file: beam.fits}
    sampler: {scheme: gibbs, chains: 1, draws: 2, burn_in: 0,
              fixed: {systematics: [[0.01, 0]], sky: sky.npz}}
    output: {dir: a}
    """,
]
SIMULATION = """
seed: 3
array: {antennas: [[0, 0], [14, 0]], spacing_m: 15, baselines: [[0, 1]], latitude_deg: -26,
        dish_diameter_m: 10, beam: gaussian}
band: {start_MHz: 140, channels: 8, spacing_kHz: 100}
times: {count: 4, step_s: 60}
eor: {sky: independent, bandpower: 0.1, slope: -1}
foregrounds: {sources: 5, power: 10}
systematics:
  reflections: [{antenna: 0, delay_ns: 900, amplitude: 0.01, phase_rad: 0.5}]
  modes: [{index: [2, 1], amplitude: [0.01, 0]}]
noise: {variance: 0.01}
flags: {fraction: 0.1, channels: [1], times: [2]}
"""
PLOT_OPTIONS = {
    "corner": {"modes": [0]},
    "correlation": {"time": 1},
    "delay_spectrum": {"units": "mK2", "zoom_ns": (1000, 2000)},
}


def keys_in(values):
    if isinstance(values, list):
        return {key for item in values for key in keys_in(item)}
    if not isinstance(values, dict):
        return set()
    return {*values, *(f"{name}.{key}" for name in values for key in keys_in(values[name]))}


def write_side_files():
    from pyuvdata import GaussianBeam

    shape = (8, 16)
    arrays = {"flags": np.zeros(shape, bool), "variance": np.full(16, 1e-3), "ones": np.ones(shape)}
    arrays |= {"noise": np.full(shape, 1e-3j), "prior": 1e6 * np.eye(3)}
    for name, values in arrays.items():
        np.save(f"{name}.npy", values)
    stored = hydra_mpi.open_run("finished")[0, 1, "pI"]
    np.savez("sky.npz", eor=stored.eor_mean, foregrounds=stored.foreground_mean)
    grid = {
        "axis1_array": np.radians(np.arange(0, 360, 30.0)),
        "axis2_array": np.radians(np.arange(0, 90.1, 1)),
    }
    beam = GaussianBeam(sigma=0.1, sigma_type="power")
    beam.to_uvbeam(np.array([140e6, 160e6]), "power", **grid).write_beamfits("beam.fits")


@pytest.mark.parametrize("name", SURFACE["flags"])
def test_a_command_takes_each_of_its_flags(command, name):
    script = [(f"{name} -h", 0, "Usage"), (f"{name} --help", 0, "Usage"), *SCRIPTS[name]]
    assert {word for line, _, _ in script for word in line.split()} >= set(SURFACE["flags"][name])
    for line, status, words in script:
        printed = command(*shlex.split(line), status=status)
        assert words in printed and ("Usage" in printed) == (words == "Usage")


@pytest.mark.parametrize("path", sorted(HERE.glob("v*/surface.json")), ids=lambda p: p.parent.name)
def test_no_flag_or_argument_has_gone_or_moved(command, path):
    surface, functions = json.loads(path.read_text()), describe_functions()
    for name, flags in surface["flags"].items():
        assert set(flags) <= set(flags_in(command(name, "--help")))
    for name, old in surface["functions"].items():
        ordered = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
        assert functions[name][: len(ordered)] == ordered
        assert all(argument in functions[name] for argument in old)
    assert hydra_mpi.__version__ in command("--version")


def test_these_configs_hold_every_key():
    assert keys_in([*map(yaml.safe_load, CONFIGS), {"data": {"files": 0}}]) >= {*SURFACE["config"]}
    assert keys_in(yaml.safe_load(SIMULATION)) >= set(SURFACE["simulation"])


@pytest.mark.parametrize("text", CONFIGS, ids=["collapsed", "map", "gibbs"])
def test_a_run_takes_each_config_key(command, folder, text):
    write_side_files()
    values = yaml.safe_load(text)
    values["data"]["files"] = ["sky.uvh5"]
    Path("all.yaml").write_text(yaml.safe_dump(values))
    command("run", "all.yaml")
    run = hydra_mpi.open_run("a")
    recorded = json.loads(run.config.model_dump_json().replace(f"{folder}/", ""))
    assert differences(values, recorded) == []
    assert np.isfinite(run[0, 1, "pI"].bandpower).all()


def test_a_simulation_takes_each_key(command):
    Path("all.yaml").write_text(SIMULATION)
    command("simulate", "all.yaml", "-o", "a.uvh5")
    assert yaml.safe_load(Path("a.yaml").read_text())["noise"]["variance"] == 0.01


def test_the_defaults_stay(command):
    released = json.loads(Path("finished.json").read_text("utf-8"))["run"]["config"]
    command("run", "sky.yaml", "-o", "finished", "--set", "output.store=shards")
    found = json.loads(hydra_mpi.open_run("finished").config.model_dump_json())
    assert differences(released, found, ignore=("files", "dir")) == []


def test_a_run_and_its_posteriors_have_their_methods(folder):
    run = hydra_mpi.open_run(dir="finished/posterior.h5")
    key, posterior = next(iter(run.items()))
    assert (key.ant1, key.ant2, key.pol) == posterior.key == (0, 1, "pI") and key in run
    assert len(run) == 2 and run.path.name == "posterior.h5" and run.config.sampler.draws == 24
    assert posterior.record.facts == posterior.facts
    assert posterior.record.notices == posterior.notices
    assert all(isinstance(text, str) for text in posterior.warnings + posterior.notices)
    assert json.loads(json.dumps(posterior.facts))["kernel"]["source"] == "beam"
    assert (posterior.quantile(level=0.3) < posterior.median).all()
    other = posterior.with_units(cosmology="WMAP9", beam={"diameter_m": 7})
    assert other.mK2_factor != posterior.mK2_factor and other.little_h == pytest.approx(0.6932)
    assert (pickle.loads(pickle.dumps(posterior)).bandpower == posterior.bandpower).all()
    with pytest.raises(KeyError, match="flagged"):
        run[0, 2, "pI"]
    with pytest.raises(hydra_mpi.InputError, match="gather") as caught:
        hydra_mpi.open_run("stopped")
    assert isinstance(caught.value, ValueError)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("noise", [{"weights": 1e3}, {"noise": {"variance": 2e-3}, "nsamples": 2}])
def test_sample_takes_each_argument_and_gives_each_attribute(folder, noise):
    stored = hydra_mpi.open_run("finished")[0, 1, "pI"]
    posterior = hydra_mpi.sample(
        vis=stored.vis,
        freq_Hz=stored.freq_Hz,
        time_s=stored.time_s,
        flags=stored.weights == 0,
        uvw_m=stored.record.arrays["uvw_m"],
        latitude_deg=-30.7215,
        key=(0, 1, "pI"),
        vis_units="Jy",
        pol_convention="avg",
        foregrounds={"basis": "dpss"},
        eor={"prior": "uniform"},
        systematics={"reflections": [{"antenna": 1, "delay_ns": 1600, "width_ns": 100}]},
        beam={"diameter_m": 14},
        cosmology="Planck18",
        sampler={"chains": 2, "draws": 24, "burn_in": 10, "seed": 7},
        fields_every=12,
        **noise,
    )
    released = json.loads(Path("finished.json").read_text("utf-8"))["run"]["posteriors"]
    released, found = released["(0, 1, 'pI')"], describe_posterior(posterior)
    assert released.keys() <= found.keys() and released["facts"].keys() <= found["facts"].keys()
    assert released["reflections"][0].keys() <= found["reflections"][0].keys()
    arrays = {name: v for name, v in released.items() if isinstance(v, dict) and "shape" in v}
    assert differences(arrays, found, ignore=("digest", "sum")) == []
    assert posterior.weights == pytest.approx(stored.weights)


@pytest.mark.parametrize("name", [n[6:] for n in SURFACE["functions"] if n.startswith("plots.")])
def test_a_plot_takes_each_argument(folder, name):
    run = hydra_mpi.open_run("finished")
    one = run[0, 1, "pI"]
    values = {"run": run, "posterior": one, "posteriors": {"one": one}, "truth": "sky.truth.h5"}
    values |= PLOT_OPTIONS.get(name, {})
    arguments = {
        argument: values[argument] for argument, *_ in SURFACE["functions"][f"plots.{name}"]
    }
    figure = getattr(plots, name)(**arguments)
    # The run kept too few fields for a correlation, so that figure is one sentence.
    assert isinstance(figure, Figure) and (figure.texts if name == "correlation" else figure.axes)
