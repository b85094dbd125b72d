"""The files that a scan writes."""

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from hydra_mpi.build.systematics.search import Search
from hydra_mpi.data.baseline import Key
from hydra_mpi.outputs import Contents, check_output, renewing, writing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CONFIG, TABLE, MAPS = "systematics.yaml", "detections.csv", "maps"
HEADER = "# Written by `hydra-mpi scan`, which replaces it when run again.\n"
COLUMNS = (
    "delay_ns",
    "delay_std_ns",
    "fringe_rate_mHz",
    "fringe_rate_std_mHz",
    "amplitude",
    "significance",
    "ambiguous",
)
_MAP_NAME = re.compile(r"\d+-\d+-\w+\.png")


@contextmanager
def scan_folder(path: Path, contents: Contents, overwrite: bool) -> Iterator["Folder"]:
    """Yield a folder for the drafts of a scan. They replace an earlier scan, and nothing else."""

    def is_scan(_: Path) -> bool:
        return (path / CONFIG).is_file() and (path / CONFIG).read_bytes().startswith(
            HEADER.encode()
        )

    for name in (CONFIG, TABLE, MAPS):
        check_output(path / name, "scan", is_scan, is_folder=name == MAPS)
    with renewing(path, "scan", contents, overwrite, lambda: _maps(path)) as drafts:
        (drafts / MAPS).mkdir()
        yield Folder(path, drafts)


def _maps(folder: Path) -> list[Path]:
    return [path for path in (folder / MAPS).glob("*") if _MAP_NAME.fullmatch(path.name)]


@dataclass(frozen=True)
class Folder:
    path: Path
    #: Where the files are written, until all are whole.
    drafts: Path

    def save(self, config: str, results: dict[Key, Search]) -> None:
        with writing(self.path):
            (self.drafts / CONFIG).write_text(HEADER + config, encoding="utf-8")
            with (self.drafts / TABLE).open("w", newline="", encoding="utf-8") as file:
                table = csv.writer(file)
                table.writerow(Key._fields + COLUMNS)
                for key, result in results.items():
                    for detection in result.detections:
                        table.writerow([*key, *(getattr(detection, name) for name in COLUMNS)])

    def save_map(self, key: Key, figure: "Figure") -> None:
        with writing(self.path):
            figure.savefig(self.drafts / MAPS / f"{key.ant1}-{key.ant2}-{key.pol}.png", dpi=100)

    def contents(self) -> str:
        maps = len(_maps(self.path))
        return f"Wrote {CONFIG}, {TABLE} and {maps} map{'s' * (maps != 1)} in {self.path}."
