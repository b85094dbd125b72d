"""The one rule for everything that a command writes.

An output is written beside its place, and renamed when it is whole (`replacing`, `filling`). It
never takes the place of a user's own file (`check_output`). Unless the user asks, it never takes
the place of a result that is different or holds more (`check_no_loss`).
"""

import errno
import fcntl
import glob
import json
import os
import shutil
import socket
import time
import uuid
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from hydra_mpi.errors import InputError, list_some

#: A draft that may be another host's is abandoned once nothing in it has changed for this long.
ABANDONED_AFTER_S = 3600

_NO_ROOM = {
    errno.ENOSPC: "the disk is full. Free some space",
    errno.EDQUOT: "the disk quota is used up. Free some space",
    errno.EFBIG: "the file would pass the size limit (`ulimit -f`). Raise the limit",
}
_ELSEWHERE = "or give another path with -o."


class Contents(NamedTuple):
    """What a result was made from, and how much it holds."""

    #: Values that are equal in two results of the same analysis, by the name that a user knows
    #: them by, such as `{"input files": digest, "sampler.seed": 1}`.
    identity: Mapping[str, object]
    #: The size of each piece, such as `{"draws of baseline (0, 1, pI)": 4000}`.
    amounts: Mapping[str, int]
    #: The digests of the visibility files. A later result may come from more.
    files: Collection[str] = ()

    @classmethod
    def of(
        cls, settings: Mapping[str, object], files: Iterable[str], amounts: Mapping[str, int]
    ) -> "Contents":
        """Make one that JSON can hold. The paths among the settings are left out: files move."""
        texts = {name: json.dumps(one, default=lambda _: "path") for name, one in settings.items()}
        digests = {name: zlib.crc32(text.encode()) for name, text in texts.items()}
        return cls(digests, amounts, sorted(files))


def check_output(
    path: Path,
    kind: str,
    is_ours: Callable[[Path], bool],
    *,
    overwrite: bool = True,
    is_folder: bool = False,
) -> None:
    """Refuse a path that holds anything but an earlier output, and that too without `overwrite`.

    `kind` names the output in messages, as in "report". An empty folder may become a folder.
    """
    with writing(path):
        if not path.exists() or (is_folder and path.is_dir() and not any(path.iterdir())):
            return
        if path.is_dir() != is_folder:
            found, wanted = ("file", "folder") if is_folder else ("folder", "file")
            raise InputError(f"{path} is a {found}. Give -o the name of a {wanted} instead.")
        if not ((path.is_file() or path.is_dir()) and is_ours(path)):
            raise InputError(
                f"{path} holds something other than an earlier {kind}, which hydra-mpi did not "
                "write. Give another path with -o."
            )
    if not overwrite:
        raise InputError(f"{path} exists. Add --overwrite to replace it, {_ELSEWHERE}")


def losses(old: Contents, new: Contents) -> list[str]:
    """Say in what ways a new result is not the old one, or more of it."""
    shared = [name for name in old.identity if name in new.identity]
    other = [] if set(old.files) <= set(new.files) else ["its input files"]
    if other := other + [name for name in shared if old.identity[name] != new.identity[name]]:
        return [f"it differs in {name}" for name in other]
    return [
        f"it has {new.amounts.get(name, 0):,} of the {amount:,} {name}"
        for name, amount in old.amounts.items()
        if new.amounts.get(name, 0) < amount
    ]


def check_no_loss(
    path: Path, old: Contents | None, new: Contents, overwrite: bool, advice: str = ""
) -> None:
    """Refuse to replace a result with one that is different or smaller, unless asked."""
    if old is not None and not overwrite and (found := losses(old, new)):
        raise InputError(
            f"{path} is kept, because the new result would lose some of it: "
            f"{list_some(found)}. "
            f"{advice or 'Give another path with -o, or add --overwrite to replace it.'}"
        )


def refusal(path: Path, code: int | None, detail: str, advice: str = _ELSEWHERE) -> InputError:
    cause = _NO_ROOM.get(code or 0, f"{detail}. Check the path and its permissions")
    return InputError(f"cannot write {path}: {cause}, {advice}")


@contextmanager
def writing(path: Path, advice: str = _ELSEWHERE) -> Iterator[None]:
    """Turn a full disk or a read-only folder into one message."""
    try:
        yield
    except OSError as error:
        raise refusal(path, error.errno, error.strerror or str(error), advice) from error


@contextmanager
def replacing(
    path: Path, check: Callable[[], None] = lambda: None, advice: str = _ELSEWHERE
) -> Iterator[Path]:
    """Yield a path at which to make a file or a folder, which then takes the place of `path`.

    `check` runs just before, since writing may take hours. After any error `path` is as it was.
    """
    with writing(path, advice), _scratch(path.parent, path.name) as scratch:
        draft = scratch / f"new{path.suffix[:20]}"
        yield draft
        _flush(draft)
        check()
        if draft.is_dir() and path.is_dir():
            # The folder itself stays: it may be somebody's working directory.
            _move_all(path, scratch / "old")
            _move_all(draft, path)
        else:
            draft.replace(path)
        sync_path(path.parent)


@contextmanager
def filling(folder: Path, stale: Callable[[], Iterable[Path]] = tuple) -> Iterator[Path]:
    """Yield an empty folder, whose files then move to the same places in `folder`.

    The `stale` files that are not replaced are removed. Any others in `folder` stay.
    """
    with writing(folder), _scratch(folder, "hydra-mpi") as scratch:
        drafts = scratch / "new"
        drafts.mkdir()
        yield drafts
        _flush(drafts)
        old = set(stale())
        for draft in sorted(drafts.rglob("*")):
            place = folder / draft.relative_to(drafts)
            if draft.is_dir():
                place.mkdir(exist_ok=True)
            else:
                old.discard(draft.replace(place))
        for path in old:
            path.unlink(missing_ok=True)
        sync_path(folder)


def claim_folder(folder: Path, command: str) -> Path:
    """Create the folder, or accept one that is empty or that `command` made. Return its marker."""
    marker = folder / f".hydra-mpi-{command}"
    check_output(folder, f"{command} folder", lambda _: marker.exists(), is_folder=True)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        marker.touch()
    return marker


@contextmanager
def renewing(
    folder: Path, command: str, new: Contents, overwrite: bool, stale: Callable[[], Iterable[Path]]
) -> Iterator[Path]:
    """`filling`, for a folder that keeps a hidden record of its contents to guard them by."""
    record = folder / f".hydra-mpi-{command}.json"

    def check() -> None:
        try:
            stored = json.loads(record.read_bytes())
            old = Contents(dict(stored["identity"]), dict(stored["amounts"]), list(stored["files"]))
        except (OSError, ValueError, KeyError, TypeError):
            return  # Format version 1 kept no record, so nothing tells its result from another.
        check_no_loss(folder, old, new, overwrite)

    check()
    with filling(folder, stale) as drafts:
        yield drafts
        (drafts / record.name).write_text(json.dumps({"format_version": 2, **new._asdict()}))
        check()


def sync_path(path: Path) -> None:
    """Flush a file or a folder's names, on the file systems that can."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # A network file system may report a failed write no sooner than this.
        if error.errno in (*_NO_ROOM, errno.EIO):
            raise


def try_lock(descriptor: int, kind: int = fcntl.LOCK_EX) -> bool | None:
    """Return whether the lock was taken, or None on a file system with no locks."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


@contextmanager
def _scratch(folder: Path, name: str) -> Iterator[Path]:
    """Make a hidden folder for drafts, and remove those that killed commands left."""
    folder.mkdir(parents=True, exist_ok=True)
    prefix = f".{name[:50]}."
    for other in folder.glob(f"{glob.escape(prefix)}*.partial"):
        with suppress(OSError):
            if _is_abandoned(other):
                shutil.rmtree(other) if other.is_dir() else other.unlink()
    scratch = folder / f"{prefix}{uuid.uuid4().hex}.partial"
    try:
        scratch.mkdir()
        with (scratch / "lock").open("xb", buffering=0) as lock:
            try_lock(lock.fileno())
            lock.write(socket.gethostname().encode())
            yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _is_abandoned(draft: Path) -> bool:
    """Trust a free lock only if it was taken on this host: some locks do not reach further."""
    # Format version 1 made the draft of a posterior a file, and locked that.
    with (
        suppress(FileNotFoundError),
        (draft if draft.is_file() else draft / "lock").open("r+b") as lock,
    ):
        is_free = try_lock(lock.fileno())
        if is_free is False:
            return False
        if is_free and (draft.is_file() or lock.read() == socket.gethostname().encode()):
            return True
    changed = max(path.stat().st_mtime for path in (draft, *draft.rglob("*")))
    return time.time() - changed > ABANDONED_AFTER_S


def _flush(draft: Path) -> None:
    for path in (draft, *draft.rglob("*")):
        sync_path(path)


def _move_all(source: Path, destination: Path) -> None:
    destination.mkdir(exist_ok=True)
    for entry in list(source.iterdir()):
        entry.rename(destination / entry.name)
