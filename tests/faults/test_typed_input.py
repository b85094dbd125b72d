"""Names and values as people type them."""

import os
import shutil
from pathlib import Path

import pytest

from hydra_mpi import open_run

LATIN = os.fsdecode(b"donn\xe9es")


@pytest.mark.parametrize("given", [f"{LATIN}/{LATIN}.uvh5", f"--set=data.files={LATIN}/*.uvh5"])
def test_names_that_are_not_utf_8(command, given):
    Path(LATIN).mkdir()
    data, run = Path(shutil.move("sky.uvh5", f"{LATIN}/{LATIN}.uvh5")), f"{LATIN}/run"
    Path("run.yaml").write_text(Path("run.yaml").read_text().partition("\n")[2])
    command("run", "run.yaml", given, "-o", run)
    assert "Going on" in command("run", "run.yaml", given, "-o", run, "--set=sampler.draws=9")
    assert open_run(run).config.output.dir == Path(run).absolute()
    assert open_run(run).facts["inputs"][0]["path"] == str(data.absolute())
    if not given.startswith("--set"):
        command("status", run)
        command("gather", run)
        command("report", run, "--worst", 0)
        command("scan", data, "-o", f"{LATIN}/scan", "--maps", 0, "--no-autos")
        for format in ("csv", "arviz", "uvh5", "hydra-pspec"):
            command("export", run, "--format", format, "-o", f"{LATIN}/{LATIN}-{format}")
        command("simulate", "-o", f"{LATIN}/{LATIN}2.uvh5", "--set=eor.sky=independent")
        assert "donn" in command("status", f"{LATIN}/absent", status=2)


@pytest.mark.parametrize("text", ["[(1,2)]", "(1, 2)", "[ (1, 2), ]", "((1,2),)", "\n- (1, 2)"])
def test_pairs_as_pyuvdata_writes_them(command, text):
    pairs = ("--set", f"data.baselines={text}", "--set", "systematics.modes=[(3,0),(-3,1)]")
    command("run", "run.yaml", *pairs, "--set", "data.freq_MHz=(149.5,1e3)")
    run = open_run("run")
    assert list(run) == [(1, 2, "pI")] and run.config.systematics.modes == [(3, 0), (-3, 1)]
    assert run.config.data.freq_MHz == (149.5, 1000)


@pytest.mark.parametrize("text", ["[(1,2]", "[(1,2,'xx')]", "1_2", "[1-2]"])
def test_other_pairs_are_refused_with_an_example(command, text):
    assert "[[" in command("run", "run.yaml", "--set", f"data.baselines={text}", status=2)


def test_a_set_path_is_looked_for_beside_the_config_and_then_here(command, folder):
    def read(files):
        shutil.rmtree("scan/out", ignore_errors=True)
        command("run", "scan/run.yaml", f"--set=data.files={files}", "--set=output.dir=out")
        return Path(open_run("scan/out").facts["inputs"][0]["path"])

    Path("scan").mkdir()
    Path("out").mkdir()
    shutil.move("run.yaml", "scan")
    assert "scan/sky.uvh5" in command("run", "scan/run.yaml", status=2)
    assert read("sky.uvh5") == read("[s*.uvh5]") == folder / "sky.uvh5"
    shutil.copy("sky.uvh5", "scan")
    assert read("sky.uvh5") == read("[s*.uvh5]") == folder / "scan/sky.uvh5"


def test_a_config_that_was_pasted_with_its_fence(command):
    Path("run.yaml").write_text(f"```yaml\n{Path('run.yaml').read_text()}```\n")
    assert "line 1: not valid YAML: remove the lines of ```" in command("run", "run.yaml", status=2)
