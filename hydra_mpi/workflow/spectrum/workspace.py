"""The output directory: spectrum.h5, and `work/`, from which a later launch goes on."""

import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from hydra_mpi.outputs import check_output
from hydra_mpi.store.directory import LAUNCHES, find_manifest
from hydra_mpi.store.files import writing

RESULT = "spectrum.h5"


@dataclass(frozen=True)
class Workspace:
    folder: Path

    @property
    def result(self) -> Path:
        return self.folder / RESULT

    @property
    def work(self) -> Path:
        return self.folder / "work"

    @property
    def origin(self) -> Path:
        return self.work / "origin.json"

    @property
    def sums(self) -> Path:
        """A file for each batch."""
        return self.work / "sums"

    @property
    def probes(self) -> Path:
        """A file for each batch, of what its members are compared by."""
        return self.work / "probes"

    @property
    def scratch(self) -> Path:
        """The second stage's files, which go when it ends."""
        return self.work / "scratch"

    @property
    def exists(self) -> bool:
        return self.result.is_file() or self.sums.is_dir()

    def check(self) -> None:
        def is_ours(folder: Path) -> bool:
            # A first launch may be killed between making the two folders.
            is_bare = [*folder.iterdir()] == [self.work] and not any(self.work.glob("*"))
            return self.exists or bool(find_manifest(folder)) or (is_bare and self.work.is_dir())

        check_output(self.folder, "spectrum", is_ours, is_folder=True)

    def create(self) -> None:
        with writing(self.folder):
            for folder in (self.sums, self.probes, self.scratch, self.work / LAUNCHES):
                folder.mkdir(parents=True, exist_ok=True)

    def keep_sums(self, paths: Iterable[Path]) -> None:
        with writing(self.sums):
            for path in {*self.sums.iterdir(), *self.probes.iterdir()} - set(paths):
                path.unlink(missing_ok=True)

    def clear_scratch(self) -> None:
        shutil.rmtree(self.scratch, ignore_errors=True)
