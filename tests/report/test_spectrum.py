"""The figures and the page of the array's spectrum."""

from dataclasses import replace

import numpy as np
import pytest

from hydra_mpi import plots
from hydra_mpi.cli import execute
from tests.plots import making
from tests.plots.layout import check_layout
from tests.report.runs import write_run
from tests.report.test_browser import MARKUP, broken, browse
from tests.results import made_up_spectrum as made_up
from tests.results.made_up_spectrum import observed, result, write

FIGURES = (plots.array_spectrum, plots.array_nulls, plots.array_windows, plots.array_wedge)


def drawn(figure):
    return dict(zip(*figure.axes[0].get_legend_handles_labels()[::-1], strict=True))


def test_each_bin_is_drawn_as_what_it_is(tmp_path):
    spectrum = write(tmp_path)
    parts = drawn(plots.array_spectrum(spectrum, truth=0.3))
    limited = [made_up.NEGATIVE, made_up.PLAIN]
    expected = np.transpose([spectrum.k, spectrum.upper_limit_delta2_mK2])[limited]
    np.testing.assert_allclose(parts["95% limit"].get_xydata(), expected)
    for label, index in (("Detection", made_up.DETECTED), ("Suspect excess", made_up.SUSPECT)):
        point = parts[f"{label}, 95% interval"].lines[0].get_xydata()
        median = np.median(spectrum.delta2_mK2[..., index])
        np.testing.assert_allclose(point, [[spectrum.k[index], median]])
    assert parts["Suspect"].get_x() == pytest.approx(spectrum.k_edges[made_up.SUSPECT])
    assert np.isnan(parts["Thermal error, 1σ"].get_ydata()[made_up.FOREGROUND])


@pytest.mark.parametrize("draw", FIGURES)
def test_every_figure_marks_the_suspect_bin_and_fits_its_page(tmp_path, draw):
    figure = draw(write(tmp_path))
    assert "Suspect" in drawn(figure)
    check_layout(figure)


def test_figures_of_data_with_no_units_or_nothing_to_show(tmp_path):
    bare = write(tmp_path, result(k=None, window_k=None), observed("uncalib"))
    axes = plots.array_spectrum(bare).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("|Delay| [ns]", "Band power [data units²]")
    hidden = result(foreground_dominated=np.ones(5, bool), nulls={}, disagreement=None)
    assert all(draw(write(tmp_path, hidden)).excuse for draw in FIGURES)


@pytest.mark.slow
def test_a_folder_with_a_run_too_opens_with_the_spectrum(tmp_path, capsys):
    folder = tmp_path / "both"
    folder.mkdir()
    made = result()
    named = (replace(made.contributions[0], member=MARKUP),)
    write(folder, replace(made, contributions=named), observed(left_out={MARKUP: MARKUP}))
    assert execute(["report", str(folder)]) == 0
    assert "Lowest limit: Δ² < " in capsys.readouterr().out
    write_run(folder, [making.ordinary()[0]])
    assert execute(["report", str(folder), "--worst", "0"]) == 0
    assert execute(["export", str(folder), "--format", "csv", "-o", str(tmp_path / "a.csv")]) == 0
    assert "For the spectrum, export" in capsys.readouterr().out

    pages = browse(folder / "report", tmp_path)
    assert broken(pages, folder / "report") == []
    pages = {url.rpartition("/")[2]: page for url, page in pages.items()}
    assert set(pages) == {"index.html", "run.html"}
    front = pages["index.html"]
    assert [alt for _, width, alt in front["images"] if width][:2] == ["The spectrum", "Null tests"]
    assert (front["scripts"], front["overflow"], len(front["images"])) == (0, 0, 4)
    assert MARKUP in front["text"] and "spectrum.exclude" in front["text"]
    assert pages["run.html"]["url"] in front["links"]
