"""The front page, the tables that continue it, and the choice of baselines to draw."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from hydra_mpi import parallel, plots
from hydra_mpi.checks.baseline import CHISQ_TOLERANCE, ESS_LIMIT, RHAT_LIMIT
from hydra_mpi.checks.remarks import remarks
from hydra_mpi.checks.standing import Row, checks, judge_run, quoted_row, rank
from hydra_mpi.commands.report.detail import detail_page, find_truths, first_truth
from hydra_mpi.commands.report.folder import Save, report_folder
from hydra_mpi.commands.report.rendering import CaptionedImage, config_text, page, picture
from hydra_mpi.commands.report.spectrum import save_spectrum_page
from hydra_mpi.data.baseline import Key
from hydra_mpi.errors import InputError
from hydra_mpi.results import Run, Spectrum, open_run, open_spectrum
from hydra_mpi.results.baseline.limits import lowest_limit
from hydra_mpi.results.baseline.selection import find_keys
from hydra_mpi.results.spectrum.file import holdings
from hydra_mpi.simulate.truth import load_truth

#: A browser lays out a long table slowly, so the rows go on over further pages.
FRONT_ROWS, PAGE_ROWS = 100, 2000
MOST_REMARKS = 30
MOST_INPUTS = 50
#: The run's front page, where a spectrum has index.html.
RUN_PAGE = "run.html"
FEWEST_FOR_HISTOGRAMS = 8


def write_report(
    directory: Path,
    output: Path | None = None,
    *,
    baselines: Sequence[str] = (),
    worst: int = 4,
    truth: Path | None = None,
    overwrite: bool = False,
) -> str | None:
    """Write the report, sharing the baselines' pages among the ranks.

    Rank 0 returns the verdict and the path of the front page, as lines to print.
    """
    world = parallel.world()
    has_run, has_spectrum = holdings(directory)
    spectrum = open_spectrum(directory) if has_spectrum else None
    if spectrum and not has_run:
        if baselines:
            raise InputError(
                f"{directory} holds only the whole array's spectrum. Leave out --baseline."
            )
        return _write_spectrum(spectrum, output, truth, overwrite) if world.rank == 0 else None

    run = open_run(directory)
    truths = world.share(lambda: _truths(run, truth))

    def draw(row: Row) -> dict[str, bytes]:
        return detail_page(run[row.key], row, truths)

    if world.rank != 0:
        list(parallel.distribute(world, [], draw))
        return None

    rows = rank(run)
    drawn = {key for text in baselines for key in find_keys(run, text)}
    drawn.update([row.key for row in rows if row.numbers is not None][:worst])
    folder, chosen = output or run.path.parent / "report", [r for r in rows if r.key in drawn]
    with report_folder(folder, run, spectrum, overwrite or output is None) as save:
        for _, files in parallel.distribute(world, chosen, draw):
            save(files)
        verdict = _write_front(
            save, run, rows, drawn, truths, RUN_PAGE if spectrum else "index.html"
        )
        if spectrum:
            verdict = f"{save_spectrum_page(save, spectrum, truth, RUN_PAGE)}\nThe run: {verdict}"
    return f"{verdict}\nOpen {folder / 'index.html'}"


def _write_spectrum(
    spectrum: Spectrum, output: Path | None, truth: Path | None, overwrite: bool
) -> str:
    folder = output or spectrum.path.parent / "report"
    with report_folder(folder, None, spectrum, overwrite or output is None) as save:
        verdict = save_spectrum_page(save, spectrum, truth, None)
    return f"{verdict}\nOpen {folder / 'index.html'}"


def _truths(run: Run, given: Path | None) -> list[Path]:
    if given is None:
        return find_truths(run)
    # A file that cannot be read is refused now. One that does not fit is noted on each page.
    load_truth(given, next(iter(run), Key(0, 0, "")))
    return [given]


def _write_front(
    save: Save, run: Run, rows: list[Row], drawn: set[Key], truths: list[Path], front: str
) -> str:
    quoted = quoted_row(run, rows)
    posterior = run[quoted.key] if quoted else None
    limit = lowest_limit(posterior) if posterior else None
    verdict = judge_run(rows, quoted, has_limit=limit is not None)
    starts = [0, *range(FRONT_ROWS, len(rows), PAGE_ROWS)]
    tables = [
        (front if start == 0 else f"baselines-{start + 1}.html", start, rows[start:end])
        for start, end in zip(starts, [*starts[1:], len(rows)], strict=True)
    ]
    title = "/".join(run.path.resolve().parts[1:-1][-2:])
    shared = {"name": title, "tables": tables, "drawn": drawn}
    for name, start, part in tables[1:]:
        save({name: page("table.html", rows=part, start=start, **shared)})

    files: dict[str, bytes] = {}
    spectrum, checked = None, {}
    if quoted and posterior:
        figure = plots.delta2_spectrum(posterior, first_truth(posterior, truths)[0])
        caption = "A detection is of any power that the model lacks, not only of the EoR."
        spectrum = picture(files, "baseline-limits", figure, "Power spectrum", caption, vector=True)
        checked = checks(posterior, quoted)
    files[front] = page(
        "index.html",
        verdict=verdict,
        rows=tables[0][2],
        start=0,
        pages=[row for row in rows if row.key in drawn],
        remarks=remarks(run, [row.key for row in rows if row.numbers is not None]),
        most_remarks=MOST_REMARKS,
        most_inputs=MOST_INPUTS,
        limit=limit,
        checks=checked,
        spectrum=spectrum,
        pictures=_overviews(files, run),
        limits={"rhat": RHAT_LIMIT, "ess": ESS_LIMIT, "chisq": CHISQ_TOLERANCE},
        facts=run.facts,
        gathered=(moment := run.facts.get("gathered")) and datetime.fromtimestamp(moment, UTC),
        config=config_text(run.config),
        **shared,
    )
    save(files)
    return f"{limit.statement}. {verdict.headline}" if limit else verdict.headline


def _overviews(files: dict[str, bytes], run: Run) -> dict[str, CaptionedImage]:
    """Draw the figures that compare the baselines, where there are enough to compare."""
    pictures = {}
    if len(run) > 1:
        pictures["power"] = picture(
            files,
            "power",
            plots.power_against_length(run),
            "Power against delay and baseline length",
            "Each column is the median over the baselines of nearly one length. A row that stands "
            "out in every column may be a reflection that is not modelled.",
        )
    if len(run) >= FEWEST_FOR_HISTOGRAMS:
        pictures["diagnostics"] = picture(
            files,
            "diagnostics",
            plots.diagnostics(run),
            "Diagnostics",
            "R-hat and ESS are the worst of each baseline's band powers and systematics.",
        )
    return pictures
