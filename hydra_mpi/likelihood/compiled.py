"""How loops are compiled, and where the machine code is kept."""

import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# No `fastmath`, not even fused multiply-adds. It leaves the rounding to the optimiser, and freshly
# compiled code then gives other bits than the same code from the cache.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}

# Numba notices a change only in a function's own file, not in its options or in those it calls.
_CALLED = [Path(__file__).with_name(name) for name in ("lapack.py", "one_delay.py")]
_SOURCE = repr(_OPTIONS).encode() + b"".join(path.read_bytes() for path in _CALLED)
_DIGEST = hashlib.sha256(_SOURCE).hexdigest()[:8]


def compiled(function: F) -> F:
    """Compile with Numba, and cache the result in the first place that can be written.

    Numba tries NUMBA_CACHE_DIR, the package and the home folder, and replaces its files
    atomically, so many ranks may start at once. A container may let it write none of those.
    """
    function.__qualname__ += f"_{_DIGEST}"  # It names the cache file.
    with suppress(RuntimeError):
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    with suppress(RuntimeError, OSError):
        numba.config.CACHE_DIR = str(_private_folder())  # type: ignore[attr-defined]
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    return cast(F, numba.njit(**_OPTIONS)(function))


def _private_folder() -> Path:
    folder = Path(tempfile.gettempdir()) / f"hydra-mpi-numba-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    # The cache is code that this process will run.
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(f"others can write to {folder}")
    return folder
