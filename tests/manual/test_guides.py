"""The commands and Python of the README and the guides, run as they are written."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hydra_mpi.cli import execute
from hydra_mpi.data.offline import offline
from tests.manual.pages import README, ROOT, guides, prose, steps

#: What a test cannot run from inside `make test`. tests/examples/test_demo.py runs the demo.
SETUP = ["make demo", "make test", "source .venv/bin/activate"]
#: Added to the long commands, whose full results have tests of their own.
SHORT_CHAINS = "--set sampler.chains=2 --set sampler.draws=20 --set sampler.burn_in=10"
SHORTER = {
    "hydra-mpi scan": "--maps 1",
    "hydra-mpi paper": SHORT_CHAINS,
    "hydra-mpi run sky.yaml": SHORT_CHAINS,
}


def run_command(line):
    """Use a shell for launchers, and spare the other commands their imports."""
    if line.startswith("hydra-mpi") and "*" not in line:
        assert execute(shlex.split(line)[1:]) == 0
        return
    line += "".join(f" {extra}" for start, extra in SHORTER.items() if start in line)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["bash", "-ec", line], env=os.environ | {"PATH": path}, check=True, timeout=900)


def follow(*names):
    """Run the pages in turn, each distinct step once, and return their Python variables."""
    variables = {}
    every = (step for name in names for step in steps(ROOT / name))
    for language, text in dict.fromkeys(every):
        if language == "python":
            with offline():
                exec(text, variables)
        elif text not in SETUP:
            run_command(text)
    return variables


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_no_guide_or_example_escapes_these_tests():
    for page in (README, *guides()):
        assert f'"{page.relative_to(ROOT)}"' in Path(__file__).read_text("utf-8")
        assert {language for language, _ in steps(page)} <= {"sh", "python"}
        assert not re.search(r"\n\n {4}\S", prose(page)), "fence the code"


def test_the_readmes_commands_are_the_guides():
    in_guide = set(steps(ROOT / "docs/limit.md"))
    others = [text for kind, text in steps(README) if kind == "sh" and (kind, text) not in in_guide]
    assert others == SETUP


@pytest.mark.slow
def test_from_real_files_to_a_limit(capfd):
    variables = follow("docs/limit.md", "README.md", "docs/hera-pspec.md")
    printed = capfd.readouterr().out
    assert "14, redundant" in printed
    assert len(set(re.findall(r"Antenna (\d+) has a reflection at 1[12]\d\d", printed))) == 10
    assert "The limits hold" in printed and "do not quote" not in printed

    lowest = re.compile(r"Lowest limit: Δ² < \((\d+) mK\)².* at k = ([\d.]+) h")
    stated = lowest.search((ROOT / "docs/limit.md").read_text("utf-8")).groups()
    found = lowest.search(printed).groups()
    assert np.array(found, float) == pytest.approx(np.array(stated, float), rel=0.05)
    # Only the bin that holds the cross-talk.
    assert np.flatnonzero(variables["spectrum"].suspect).tolist() == [2]
    assert np.isfinite(variables["log_likelihood"])

    assert variables["posterior"].chisq.mean() == pytest.approx(1, abs=0.2)
    assert variables["usable"].sum() > 48
    for name in ("limit/report/index.html", "limit.csv", "limit.pdf", "baseline.pdf"):
        assert Path(name).stat().st_size > 1000


@pytest.mark.slow
def test_simulations():
    follow("docs/simulate.md")
    assert "The truth is from" in Path("sky-run/report/0_1_pI.html").read_text("utf-8")
    assert len(list(Path("paper").glob("figure*.png"))) == 8


@pytest.mark.slow
def test_a_config_of_hydra_pspec():
    run_command("hydra-mpi simulate -o sky.uvh5 --set array.antennas=2 --set times.count=8")
    Path("config.yaml").write_text("file_paths: [sky.uvh5]\nNiter: 10\nseed: 1\n")
    follow("docs/hydra-pspec.md")
    assert np.load("results/0-1/dps-eor.npy").shape == (10, 48)
