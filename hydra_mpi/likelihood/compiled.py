"""How loops are compiled, and where the machine code is kept."""

import hashlib
import os
import platform
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import get_host_cpu_name
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.core.sigutils import normalize_signature

F = TypeVar("F", bound=Callable[..., Any])

# No `fastmath`, not even fused multiply-adds. It leaves the rounding to the optimiser, and freshly
# compiled code then gives other bits than the same code from the cache.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}

# Numba notices a change only in a function's own file, not in its options or in those it calls.
_CALLED = [Path(__file__).with_name(name) for name in ("lapack.py", "one_delay.py")]
_SOURCE = repr(_OPTIONS).encode() + b"".join(path.read_bytes() for path in _CALLED)


def compiled(function: F) -> F:
    """Compile with Numba, and cache the result in the first place that can be written.

    Numba tries NUMBA_CACHE_DIR, the package and the home folder, and replaces its files
    atomically, so many ranks may start at once. A container may let it write none of those.
    """
    # It names the cache's files. Numba would number one function's variants in the order of their
    # coming, and two CPU types that come at once would then get each other's code.
    source = _SOURCE + Path(function.__code__.co_filename).read_bytes() + _cpu_type().encode()
    function.__qualname__ += f"_{hashlib.sha256(source).hexdigest()[:12]}"
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):
        try:
            dispatcher._cache = _Cache(function)
        except RuntimeError:
            numba.config.CACHE_DIR = str(_private_folder())  # type: ignore[attr-defined]
            dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


class _Cache(FunctionCache):
    """A cache whose faults, such as a full disk or a damaged file, cost only the compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None
        # Two processes that cache different signatures at once may swap them.
        return found if found and found.signature.args == normalize_signature(sig)[0] else None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def _cpu_type() -> str:
    asked = getattr(numba.config, "CPU_NAME", None), getattr(numba.config, "CPU_FEATURES", None)
    return repr((platform.machine(), get_host_cpu_name(), get_host_cpu_features(), asked))


def _private_folder() -> Path:
    folder = Path(tempfile.gettempdir()) / f"hydra-mpi-numba-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    # The cache is code that this process will run.
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(f"others can write to {folder}")
    return folder
