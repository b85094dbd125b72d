"""The report's folder. Its marker lists its files, so that a new report removes only the old."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hydra_mpi.outputs import claim_folder, filling

#: Takes the contents of files, by name.
Save = Callable[[dict[str, bytes]], None]


@contextmanager
def renewing(folder: Path) -> Iterator[Save]:
    marker = claim_folder(folder, "report")

    def listed() -> list[Path]:
        names = set(marker.read_text("utf-8", "replace").split())
        return [path for path in folder.iterdir() if path.name in names]

    def save(files: dict[str, bytes]) -> None:
        for name, content in files.items():
            (drafts / name).write_bytes(content)

    with filling(folder, stale=listed) as drafts:
        yield save
        names = sorted(path.name for path in drafts.iterdir())
        (drafts / marker.name).write_text("".join(f"{name}\n" for name in names), "utf-8")
