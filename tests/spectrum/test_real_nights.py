"""The command on HERA's own files."""

import numpy as np
import pytest

from hydra_mpi import open_spectrum
from hydra_mpi.cli import execute


@pytest.mark.slow
def test_three_nights_of_phase_two_run_together(data_dir, tmp_path):
    files = [str(data_dir / f"hera/phase2-night-{night}.uvh5") for night in (1, 2, 3)]
    folder = str(tmp_path / "limit")
    assert execute(["spectrum", *files, "-o", folder, "--set", "sampler.draws=8"]) == 0
    spectrum = open_spectrum(folder)
    (group,) = spectrum.groups
    assert [one.night for one in group.members] == [2459861, 2459862, 2459863]
    assert set(spectrum.nulls) == {"nights", "times"}
    null = spectrum.nulls["nights"][~spectrum.foreground_dominated]
    assert len(null) > 5 and np.all(np.abs(null) < 4)

    assert execute(["report", folder]) == 0
    page = (tmp_path / "limit/report/index.html").read_text("utf-8")
    assert "Nights [σ]" in page and f"<td>{null[0]:z.1f}</td>" in page
