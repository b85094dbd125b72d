"""Configs as people save and type them."""

import math
from pathlib import Path

import pytest

from hydra_mpi import InputError
from hydra_mpi.config import Config
from hydra_mpi.config.values import validate
from hydra_mpi.workflow.loading import load_config

TEXT = """\
# Δ² of a night
data: {files: [case2.uvh5]}
noise: {variance: 6.47e-4}
foregrounds: {basis: legendre, modes: 10}
eor: {prior: uniform, bounds: [1e-7, 1e-1], time_model: independent}
systematics: {modes: [[10, 0], [11, 0]], prior_std: 100}
sampler: {chains: 4, draws: 1000, burn_in: 100, seed: 1}
output: {dir: case2}
"""


@pytest.fixture
def load(tmp_path):
    def load(content, *overrides, name="run.yaml", output=None):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config([str(path)], output, list(overrides))[0]

    return load


def test_values_and_paths(load, tmp_path):
    config = load(TEXT)
    assert config.eor.bounds == (1e-7, 0.1)
    assert config.data.files == [tmp_path / "case2.uvh5"]
    assert config.output.dir == tmp_path / "case2"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends(load, encoding, newline):
    assert load(TEXT.replace("\n", newline).encode(encoding)) == load(TEXT)


@pytest.mark.parametrize("name", ["run.YML", "run.cfg", "my run"])
def test_any_file_name(load, name):
    assert load(TEXT, name=name) == load(TEXT)


def test_single_values_home_spaces_and_empty_sections(load, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "my home"))
    config = load("data:\n  files: ~/a night/*.uvh5\n  pol: ee\n  baselines: [053, 54]\nnoise:\n")
    assert config.data.files == [tmp_path / "my home" / "a night" / "*.uvh5"]
    assert (config.data.pol, config.data.baselines) == (["ee"], [(53, 54)])


def test_numbers_and_names_that_older_yaml_misreads(load):
    config = load(TEXT, "sampler.draws=1e3", "output.dir=2024-05-01", "eor.bounds=[0, .inf]")
    assert (config.sampler.draws, config.output.dir.name) == (1000, "2024-05-01")
    assert config.eor.bounds == (0, math.inf)
    assert Config.model_validate_json(config.model_dump_json()) == config


def test_overrides_apply_in_order_and_leave_the_rest(load):
    overrides = (
        "sampler.draws=5",
        "data.freq_MHz=[150.3, 167.8]",
        "sampler.draws = 7",
        "noise.variance=",
    )
    config = load(TEXT, *overrides, output=Path("elsewhere"))
    assert (config.sampler.draws, config.sampler.seed) == (7, 1)
    assert (config.data.freq_MHz, config.noise.variance) == ((150.3, 167.8), None)
    assert config.output.dir == Path.cwd() / "elsewhere"


def test_data_files_need_no_config():
    config, notices = load_config(["a.uvh5", "b/*.uvfits"], Path("out"), ["beam.diameter_m=14"])
    assert config.data.files == [Path.cwd() / "a.uvh5", Path.cwd() / "b/*.uvfits"]
    assert (config.beam.diameter_m, notices) == (14, [])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sampler.draw=5", "`sampler.draw` is not a key. Did you mean `sampler.draws`?"),
        ("samplr.draws=5", "Did you mean `sampler`?"),
        ("data.freq_mhz=[1, 2]", "Did you mean `data.freq_MHz`?"),
        ("draws=5", "Did you mean `sampler.draws`?"),
        ("eor.zzz=5", "The keys here are prior, bounds"),
        (
            "systematics.reflections=[{delay: 5}]",
            "Did you mean `systematics.reflections.delay_ns`?",
        ),
        ("sampler.draws=many", "`sampler.draws`: should be a valid integer"),
        ("sampler.draws=0", "greater than or equal to 1 (got 0)"),
        ("noise.variance=6,47e-4", "`noise.variance`: should be a valid number"),
        ("noise.variance=.nan", "`noise.variance`: should be a finite number"),
        ("data.freq_MHz=[160, 150]", "`data.freq_MHz`: give it as [low, high]"),
        ("data.freq_MHz=150", "should be a list"),
        ("data.freq_MHz=[150]", "`data.freq_MHz`: has too few values"),
        ("data.lst_hours=[1:30, 2:30]", "`data.lst_hours[0]`: should be a valid number"),
        ("data.baselines=[[0, 1], [2, x]]", "`data.baselines`: give pairs"),
        ("eor.prior=flat", "should be 'uniform' or 'log-uniform' (got 'flat')"),
        ("foregrounds.basis=dps", "give dpss, legendre, or the path of a .npy file"),
        ("sampler=5", "`sampler`: should hold keys"),
        ("data.files=[]", "`data.files` is missing"),
        ("data.files=~nobody-at-all/a", "no such home directory"),
        ("sampler.draws", "give it as section.key=value"),
        ("data.freq_MHz=[150,", "--set data.freq_MHz, line"),
    ],
)
def test_a_bad_setting_is_named(load, override, message):
    with pytest.raises(InputError) as caught:
        load(TEXT, override)
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT + "noise: {variance: 1}", "line 9: .*`noise` is a duplicate of line 3"),
        ("data: {files: a, files: b}", "`files` is a duplicate"),
        ("data:\n\tfiles: a", "line 2: .*spaces, not tabs"),
        ("data: !!python/name:os.getcwd", "line 1: not valid YAML"),
        ("data: {files: !!float x}", "not valid YAML"),
        ("data: {files: a}\nsampler.draws: 5", r"Nest it: sampler: \{draws: \.\.\.\}"),
        ("data: {files: a}\n1: 2", "`1` is not a key"),
        ("data: {files: a}\n---\ndata: {}", "another document"),
        ("# café\ndata: {files: a}".encode("latin-1"), "line 1: not UTF-8"),
        ("", "holds no settings"),
        ("- a.uvh5", "holds no settings"),
    ],
)
def test_a_bad_file_is_named(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize(
    ("sources", "message"),
    [(["none.yaml"], "cannot be read"), (["run.yaml", "a.uvh5"], "not both")],
)
def test_bad_sources(load, tmp_path, sources, message):
    load(TEXT)
    with pytest.raises(InputError, match=message):
        load_config([str(tmp_path / name) for name in sources])


def test_a_config_without_files_takes_them_from_the_command_line(tmp_path, monkeypatch):
    (tmp_path / "scan").mkdir()
    (tmp_path / "scan/found.yaml").write_text("systematics: {modes: [[3, 0]]}")
    monkeypatch.chdir(tmp_path)
    config, _ = load_config(["scan/found.yaml", "a.uvh5"], None, ["data.freq_MHz=[150, 160]"])
    assert list(config.data.files) == [tmp_path / "a.uvh5"]
    assert list(config.systematics.modes) == [(3, 0)]


def test_a_mapping_needs_no_files(tmp_path):
    assert validate({}) == Config()
    assert (
        validate({"foregrounds": {"basis": "a.npy"}}, tmp_path).foregrounds.basis.parent == tmp_path
    )
