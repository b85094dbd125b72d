"""The files that a scan writes."""

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from hydra_mpi.data.baseline import Key
from hydra_mpi.outputs import Contents, check_output, renewing, writing
from hydra_mpi.search.search import Search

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
    "cause",
    "low_ns",
    "high_ns",
    "night",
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


def _rows(result: Search) -> Iterator[dict[str, object]]:
    for tone in result.detections:
        cause = "either" if tone.may_be_crosstalk else "reflection"
        yield vars(tone) | {"cause": cause, "low_ns": tone.delay_ns, "high_ns": tone.delay_ns}
    for feature in result.systematics:
        low, high = feature.fringe_rate_mHz
        yield vars(feature) | {
            "delay_std_ns": (feature.high_ns - feature.low_ns) / 12**0.5,
            "fringe_rate_mHz": (low + high) / 2,
            "fringe_rate_std_mHz": (high - low) / 12**0.5,
            "ambiguous": False,
        }


@dataclass(frozen=True)
class Folder:
    path: Path
    #: Where the files are written, until all are whole.
    drafts: Path

    def save(self, config: str, results: dict[Key, Search]) -> None:
        with writing(self.path):
            (self.drafts / CONFIG).write_text(HEADER + config, encoding="utf-8")
            with (self.drafts / TABLE).open("w", newline="", encoding="utf-8") as file:
                table = csv.DictWriter(file, Key._fields + COLUMNS, extrasaction="ignore")
                table.writeheader()
                for key, result in results.items():
                    table.writerows(key._asdict() | row for row in _rows(result))

    def save_map(self, key: Key, figure: "Figure") -> None:
        with writing(self.path):
            figure.savefig(self.drafts / MAPS / f"{key.ant1}-{key.ant2}-{key.pol}.png", dpi=100)

    def contents(self) -> str:
        maps = len(_maps(self.path))
        return f"Wrote {CONFIG}, {TABLE} and {maps} map{'s' * (maps != 1)} in {self.path}."
