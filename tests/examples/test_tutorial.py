"""docs/tutorial.md, run as it is written."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hydra_mpi.cli import execute

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"


def in_this_process(block):
    """Spare the default tests each command's imports. Ranks do not change the draws."""
    for line in block.replace("\\\n", " ").splitlines():
        words = shlex.split(line)
        assert execute(words[words.index("hydra-mpi") + 1 :]) == 0


def in_a_shell(block):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["bash", "-ec", block], env=os.environ | {"PATH": path}, check=True, timeout=600)


@pytest.mark.parametrize(
    "run_commands", [in_this_process, pytest.param(in_a_shell, marks=pytest.mark.slow)]
)
def test_the_tutorial_does_what_it_says(run_commands, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, block in re.findall(r"```(\w*)\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL):
        if language == "bash":
            run_commands(block)
        elif language == "yaml":
            Path(block.splitlines()[0].removeprefix("# ")).write_text(block)
        else:
            assert language == "python"
            exec(block, names)

    printed = capfd.readouterr().out
    assert re.search(r"Antenna 1 has a reflection at 12(29|30)\.", printed)
    assert "Δ² <" in printed
    assert Path("spectrum.png").stat().st_size > 10_000
    assert any(Path("scan/maps").iterdir())
    assert "The truth is from" in Path("analysis/report/0_1_pI.html").read_text("utf-8")

    posterior, reflection, usable = names["posterior"], names["reflection"], names["usable"]
    assert not any("autocorrelations" in warning for warning in posterior.warnings)
    assert posterior.chisq.mean() == pytest.approx(1, abs=0.2)
    assert reflection["delay_ns"] == pytest.approx(-1230, abs=4 * reflection["delay_std_ns"])
    assert reflection["amplitude"] == pytest.approx(0.01, rel=0.1)
    held = (posterior.quantile(0.025) < 0.01) & (posterior.quantile(0.975) > 0.01)
    assert usable.sum() > 12
    assert np.mean(held[usable]) > 0.75
