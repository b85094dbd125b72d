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
from hydra_mpi.errors import InputError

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


@dataclass(frozen=True)
class Folder:
    path: Path

    def claim(self) -> None:
        """Make the folder ready. An earlier scan is replaced, and nothing else is."""
        with self._writing():
            config = self.path / CONFIG
            ours = config.is_file() and config.read_bytes().startswith(HEADER.encode())
            taken = [name for name in (CONFIG, TABLE, MAPS) if (self.path / name).exists()]
            if taken and not ours:
                raise InputError(
                    f"{self.path / taken[0]} is not from a scan, and would be overwritten. "
                    "Give another folder with -o."
                )
            (self.path / MAPS).mkdir(parents=True, exist_ok=True)
            if not ours:
                config.write_text(HEADER, encoding="utf-8")
            for old in (self.path / MAPS).iterdir():
                if _MAP_NAME.fullmatch(old.name):
                    old.unlink()

    def save(self, config: str, results: dict[Key, Search]) -> None:
        with self._writing():
            (self.path / CONFIG).write_text(HEADER + config, encoding="utf-8")
            with (self.path / TABLE).open("w", newline="", encoding="utf-8") as file:
                table = csv.writer(file)
                table.writerow(Key._fields + COLUMNS)
                for key, result in results.items():
                    for detection in result.detections:
                        table.writerow([*key, *(getattr(detection, name) for name in COLUMNS)])

    def save_map(self, key: Key, figure: "Figure") -> None:
        with self._writing():
            figure.savefig(self.path / MAPS / f"{key.ant1}-{key.ant2}-{key.pol}.png", dpi=100)

    def contents(self) -> str:
        maps = sum(bool(_MAP_NAME.fullmatch(p.name)) for p in (self.path / MAPS).iterdir())
        return f"Wrote {CONFIG}, {TABLE} and {maps} map{'s' * (maps != 1)} in {self.path}."

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write the scan in {self.path}: {error.strerror}. "
                "Give another folder with -o."
            ) from None
