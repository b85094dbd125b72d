"""Folders that a command fills, and may fill again, without touching anything else."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hydra_mpi.errors import InputError


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Turn a full disk or a read-only folder into one message."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written: {error.strerror or error}. Choose another with -o."
        ) from error


def claim(folder: Path, command: str) -> Path:
    """Create the folder, or accept one that is empty or that `command` made. Return its marker."""
    marker = folder / f".hydra-mpi-{command}"
    with writing(folder):
        if folder.exists() and not marker.exists() and (folder.is_file() or any(folder.iterdir())):
            raise InputError(
                f"{folder} holds something that `hydra-mpi {command}` did not write. "
                "Choose another folder with -o."
            )
        folder.mkdir(parents=True, exist_ok=True)
        marker.touch()
    return marker


class ReportFolder:
    """A flat folder whose marker lists its files, so that a new report removes only the old."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._marker = claim(path, "report")
        self._written: set[str] = set()

    def write(self, files: dict[str, bytes]) -> None:
        with writing(self.path):
            with self._marker.open("a", encoding="utf-8") as listing:
                listing.writelines(f"{name}\n" for name in files)
            for name, content in files.items():
                (self.path / name).write_bytes(content)
        self._written.update(files)

    def remove_stale(self) -> None:
        with writing(self.path):
            stale = set(self._marker.read_text("utf-8", "replace").split()) - self._written
            for path in self.path.iterdir():
                if path.name in stale:
                    path.unlink()
            self._marker.write_text("".join(f"{name}\n" for name in sorted(self._written)), "utf-8")
