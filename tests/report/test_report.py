import re

import numpy as np
import pytest

from hydra_mpi import open_run, plots
from hydra_mpi.checks.standing import judge_run, quoted_row, rank
from hydra_mpi.cli import execute
from hydra_mpi.commands.report import site
from hydra_mpi.results import Run
from tests.plots import making
from tests.plots.layout import check_layout
from tests.report.runs import altered, write_run


def baseline(ant2, **changes):
    return altered(making.ordinary()[0], (0, ant2, "pI"), **changes)


@pytest.fixture
def quick(monkeypatch):
    """Leave out the drawing, which other tests cover, and list the pages that were asked for."""
    drawn = []

    def detail_page(posterior, row, truths):
        drawn.append(row.key.ant2)
        return {f"0_{row.key.ant2}_pI.html": b""}

    monkeypatch.setattr(site, "detail_page", detail_page)
    for name in ("power_against_length", "diagnostics", "delta2_spectrum"):
        monkeypatch.setattr(plots, name, lambda *of: plots.canvas.excuse("not drawn"))
    return drawn


def test_the_worst_come_first(tmp_path):
    def problems(writer):
        writer.skip((0, 7, "pI"), "all samples are flagged")
        writer.fail((0, 8, "pI"), 0, "it broke")
        writer.missing((0, 9, "pI"), "no draws yet")

    posteriors = [
        baseline(1),
        baseline(2, rhat=1.04),
        baseline(3, warnings=["few samples"]),
        baseline(4, rhat=1.3),
        baseline(5, chisq=2.0),
        baseline(6, chisq=40.0),
    ]
    run = open_run(write_run(tmp_path, posteriors, problems=problems))
    rows = rank(run)
    assert [row.key.ant2 for row in rows] == [8, 9, 6, 5, 4, 7, 3, 2, 1]
    quoted = quoted_row(run, rows)
    assert quoted.key.ant2 in (1, 2, 3)
    assert "Do not use 5 of the run's 9" in judge_run(rows, quoted, has_limit=True).headline


@pytest.mark.parametrize(
    ("changes", "problem", "level"),
    [
        ({}, None, "good"),
        ({"warnings": ["few samples"]}, None, "caution"),
        ({}, lambda writer: writer.skip((0, 7, "pI"), "flagged"), "caution"),
        ({"rhat": 1.2}, None, "bad"),
        ({"warnings": ["The data do not drift so."]}, None, "bad"),
        ({"chisq": np.nan}, None, "bad"),
        ({}, lambda writer: writer.fail((0, 1, "pI"), 3, "it broke"), "bad"),
        ({}, lambda writer: writer.missing((0, 1, "pI"), "half done"), "bad"),
    ],
)
def test_the_front_page_says_whether_to_quote_the_limit(tmp_path, quick, changes, problem, level):
    write_run(tmp_path, [baseline(1, **changes)], problems=problem or (lambda writer: None))
    assert execute(["report", str(tmp_path)]) == 0
    text = (tmp_path / "report/index.html").read_text()
    assert f'class="verdict {level}"' in text and '<p class="limit">Δ² &lt; (' in text
    assert ("Do not quote" in text) == (level == "bad") and "trusted" not in text


def test_a_best_fit_is_not_passed_off_as_a_posterior(tmp_path, quick, capsys):
    write_run(tmp_path, [making.peak()[0]], sampler={"scheme": "map"})
    assert execute(["report", str(tmp_path)]) == 0
    assert "no uncertainties" in capsys.readouterr().out


def test_a_run_with_no_posterior_still_has_a_front_page(tmp_path):
    write_run(tmp_path, [], problems=lambda writer: writer.fail((0, 1, "pI"), 0, "it broke"))
    assert execute(["report", str(tmp_path)]) == 0
    assert "it broke" in (tmp_path / "report/index.html").read_text()


def test_only_the_worst_and_those_asked_for_are_opened(tmp_path, quick, monkeypatch):
    write_run(tmp_path, [baseline(n, rhat=1 + n / 100) for n in range(1, 13)])
    monkeypatch.setattr(site, "FRONT_ROWS", 4)
    monkeypatch.setattr(site, "PAGE_ROWS", 5)
    opened, read = [], Run.__getitem__
    monkeypatch.setattr(Run, "__getitem__", lambda run, key: opened.append(key) or read(run, key))
    assert execute(["report", str(tmp_path), "--worst", "2", "-b", "3,0", "-b", "(0, 5, PI)"]) == 0
    assert sorted(quick) == [3, 5, 11, 12]
    assert len(opened) == 4 + 1  # The front page opens the one that it quotes.
    pages = ("index", "baselines-5", "baselines-10")
    tables = "".join((tmp_path / f"report/{n}.html").read_text().split("<tbody>")[1] for n in pages)
    listed = re.findall(r'<tr><td class="left">(?:<a [^>]*>)?\(0, (\d+)', tables)
    assert list(map(int, listed)) == list(range(12, 0, -1))


def test_a_new_report_replaces_the_old_and_nothing_else(tmp_path, quick):
    write_run(tmp_path, [baseline(1), baseline(2, rhat=1.2)])
    assert execute(["report", str(tmp_path)]) == 0
    (tmp_path / "report/notes.html").write_text("mine")
    assert execute(["report", str(tmp_path), "--worst", "1"]) == 0
    names = {path.name for path in (tmp_path / "report").glob("*.html")}
    assert names == {"index.html", "0_2_pI.html", "notes.html"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-b", "first"], "ANT1,ANT2"),
        (["-b", "4,5"], "The run holds (0, 1, pI)"),
        (["-b", "0,7"], "all samples are flagged"),
        (["--truth", "absent.h5"], "absent.h5"),
        (["-o", "."], "did not write"),
        (["-o", "posterior.h5/report"], "cannot write"),
    ],
)
def test_bad_input_gets_one_message(tmp_path, quick, capsys, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    skip = (0, 7, "pI"), "all samples are flagged"
    write_run(tmp_path, [baseline(1)], problems=lambda writer: writer.skip(*skip))
    assert execute(["report", ".", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["posterior.h5"]


@pytest.mark.filterwarnings("error")
def test_the_overview_has_each_lengths_median_power(tmp_path):
    lengths = [14.6, 14.6, 29.2, 100.0]
    posteriors = [baseline(n + 1, length_m=m, chisq=1 + n**4) for n, m in enumerate(lengths)]
    run = open_run(write_run(tmp_path, posteriors))
    figure = plots.power_against_length(run)
    drawn = figure.axes[0].collections[0].get_array()
    expected = np.median(posteriors[0].power_mK2, axis=(0, 1))
    assert drawn.shape == (len(expected), 3)
    np.testing.assert_array_equal(drawn.mask[:, 2], posteriors[0].foreground_dominated)
    np.testing.assert_allclose(drawn[:, 2].compressed(), expected[~drawn.mask[:, 2]])
    check_layout(figure)
    check_layout(plots.diagnostics(run))
