"""Arrays that the config names, read without pickle."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data import limits
from hydra_mpi.data.baseline import Key
from hydra_mpi.errors import InputError


def expand(path: Path, key: Key | None) -> Path:
    """Fill in `{ant1}`, `{ant2}` and `{pol}`."""
    text = str(path)
    for name, value in key._asdict().items() if key else ():
        text = text.replace(f"{{{name}}}", str(value))
    return Path(text)


def is_template(path: Path) -> bool:
    return any(f"{{{name}}}" in str(path) for name in Key._fields)


def open_npy(path: Path, key_name: str, baseline_key: Key | None = None) -> NDArray[Any]:
    """Map an array of numbers without reading it. `key_name` is its config key, for messages."""
    path = expand(path, baseline_key)
    source = f"`{key_name}`: {path}"
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"{source} cannot be read ({error.strerror}). Check the path.") from None
    except Exception as error:  # NumPy parses the header as Python, and fails in as many ways.
        raise InputError(
            f"{source} is not a whole .npy file of numbers ({error}). Save it with numpy.save."
        ) from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{source} holds {array.dtype}, not numbers. Save a numeric array.")
    limits.check(source, array.size, "values", limits.VALUES_IN_NPY, "Save only the band in use.")
    return array


def load_npy(path: Path, key_name: str, baseline_key: Key | None = None) -> NDArray[Any]:
    """Read an array of finite numbers."""
    array = np.array(open_npy(path, key_name, baseline_key))
    if not np.isfinite(array).all():
        raise InputError(
            f"`{key_name}`: {expand(path, baseline_key)} holds NaN or infinity. "
            "Every value must be finite."
        )
    return array
