import re
import subprocess
import sys
from pathlib import Path

import pytest

from hydra_mpi import open_run, open_spectrum
from hydra_mpi.cli import execute
from hydra_mpi.commands.examples import demo


def test_a_short_demo_shows_the_truth_and_can_be_run_again(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(demo, "SAMPLER", {"chains": 1, "draws": 10, "burn_in": 2, "seed": 1})
    folder = tmp_path / "my [demo]"
    tables = []
    for _ in range(2):
        assert execute(["demo", "-o", str(folder)]) == 0
        tables.append(capsys.readouterr().out.split("The cable reflection")[1])
        assert (folder / "spectrum.png").stat().st_size > 10_000
        (folder / "spectrum.png").unlink()
    assert tables[0] == tables[1]
    fits = re.findall(r"([\d.]+) ± [\d.]+ +([\d.]+)", tables[0].split("The array's")[0])
    assert len(fits) == 4
    assert all(float(fit) == pytest.approx(float(true), rel=0.05) for fit, true in fits)


def test_another_folder_is_left_alone(tmp_path, capsys):
    (tmp_path / "sky.yaml").write_text("mine")
    assert execute(["demo", "-o", str(tmp_path)]) == 2
    assert "did not write" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_an_earlier_versions_demo_is_left_alone(tmp_path, capsys):
    (tmp_path / ".hydra-mpi-demo").touch()
    (tmp_path / "run").mkdir()
    assert execute(["demo", "-o", str(tmp_path)]) == 2
    assert "earlier version" in capsys.readouterr().err
    assert not (tmp_path / "sky.uvh5").exists()


@pytest.mark.slow
def test_the_demo_on_two_ranks_recovers_the_truth(tmp_path):
    tools = Path(sys.executable).parent
    launcher = tools / "mpirun" if (tools / "mpirun").exists() else "mpirun"

    def on_two_ranks(*arguments):
        command = [launcher, "-n", "2", sys.executable, "-m", "hydra_mpi", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, text=True, timeout=900)

    printed = on_two_ranks("demo")
    sigmas = [float(sigma) for sigma in re.findall(r" ([-+]\d\.\d) *\n", printed)]
    assert len(sigmas) == 7
    assert max(map(abs, sigmas)) < 3
    spectrum = open_spectrum(tmp_path / "demo/limit")
    assert not spectrum.warnings
    assert spectrum.detected[1] and not spectrum.detected[-1]
    assert "Lowest limit" in on_two_ranks("report", "demo/limit")
    assert not any(posterior.warnings for posterior in open_run(tmp_path / "demo/run").values())

    assert on_two_ranks("report", "demo/run").count("You can quote this limit") == 1
    assert len(list((tmp_path / "demo/run/report").glob("*.html"))) == 3
