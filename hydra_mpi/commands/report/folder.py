"""The report's folder. Its marker lists its files, so that a new report removes only the old."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hydra_mpi.outputs import Contents, claim_folder, renewing
from hydra_mpi.results import Run, Spectrum
from hydra_mpi.results.spectrum.file import read_origin
from hydra_mpi.workflow.resume import contents

#: Takes the contents of files, by name.
Save = Callable[[dict[str, bytes]], None]


@contextmanager
def report_folder(
    folder: Path, run: Run | None, spectrum: Spectrum | None, overwrite: bool
) -> Iterator[Save]:
    """`overwrite` also suits the report in a result's own directory, which follows that result."""
    marker = claim_folder(folder, "report")

    def listed() -> list[Path]:
        names = set(marker.read_text("utf-8", "replace").split())
        return [path for path in folder.iterdir() if path.name in names]

    def save(files: dict[str, bytes]) -> None:
        for name, content in files.items():
            (drafts / name).write_bytes(content)

    with renewing(folder, "report", _contents(run, spectrum), overwrite, listed) as drafts:
        yield save
        names = sorted(path.name for path in drafts.iterdir())
        (drafts / marker.name).write_text("".join(f"{name}\n" for name in names), "utf-8")


def _contents(run: Run | None, spectrum: Spectrum | None) -> Contents:
    shown = Contents({}, {})
    if run is not None:
        sizes = run.table[["chains", "draws"]].tolist()
        shown = contents(
            run.config, run.facts.get("inputs", ()), dict(zip(run, sizes, strict=True))
        )
    origin = json.loads((spectrum and read_origin(spectrum.path)) or "{}")
    more = Contents.of(
        {f"the spectrum's {name}": value for name, value in origin.get("settings", {}).items()},
        origin.get("files", ()),
        {f"times of member {name}": times for name, times in origin.get("members", {}).items()},
    )
    return Contents(
        {**shown.identity, **more.identity},
        {**shown.amounts, **more.amounts},
        [*shown.files, *more.files],
    )
