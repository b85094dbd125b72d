"""All that a run shows through its public names, as JSON, and a comparison of two such."""

import dataclasses
import hashlib
import inspect
import json
import re
from collections.abc import Mapping

import numpy as np

import hydra_mpi
from hydra_mpi import plots


def describe(folder):
    run = hydra_mpi.open_run(folder)
    names = ("skipped", "failed", "missing", "facts", "table")
    return {
        **{name: plain(getattr(run, name)) for name in names},
        "config": json.loads(run.config.model_dump_json()),
        "spectra": plain(list(run.spectra())),
        "posteriors": {label(key): describe_posterior(run[key]) for key in run},
    }


def describe_posterior(posterior):
    values = {name: getattr(posterior, name) for name in dir(posterior) if name[0] != "_"}
    values["record"] = posterior.record.arrays
    return {name: plain(value) for name, value in values.items() if not callable(value)}


def describe_spectrum(folder):
    spectrum = hydra_mpi.open_spectrum(folder)
    found = {name: getattr(spectrum, name) for name in dir(spectrum) if name[0] != "_"}
    found |= {"path": None, "config": json.loads(spectrum.config.model_dump_json())}
    return {name: plain(value) for name, value in found.items() if not callable(value)}


def describe_functions():
    """For each public function, its arguments in order: the name, the kind and the default."""
    functions = {name: getattr(hydra_mpi, name) for name in hydra_mpi.__all__}
    functions |= {f"plots.{name}": getattr(plots, name) for name in plots.__all__}
    return {
        name: [
            [one.name, one.kind.name, repr(one.default)]
            for one in inspect.signature(function).parameters.values()
        ]
        for name, function in functions.items()
        if inspect.isfunction(function)
    }


def flags_in(help):
    lines = re.findall(r"^  (-[-\w]+(?:(?:,| /) -[-\w]+)*)", help, re.MULTILINE)
    return sorted(re.findall(r"-[-\w]+", " ".join(lines)))


def label(key):
    return key if isinstance(key, str) else str(tuple(key) if isinstance(key, tuple) else key)


def plain(value):
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return {label(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {name: plain(value[name]) for name in value.dtype.names}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return {"shape": list(value.shape), "type": value.dtype.kind, **fingerprint(value)}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def fingerprint(values):
    """A digest for arrays that must be identical, and a weighted sum for those that are derived."""
    flat = np.ravel(values)
    parts = np.nan_to_num(np.abs(flat + 0.5 * flat.real + 0.25 * flat.imag), nan=3, posinf=5)
    return {
        "digest": hashlib.sha256(flat.tobytes()).hexdigest()[:12],
        "sum": float(parts @ (2 + np.cos(np.arange(flat.size)))),
    }


def differences(expected, found, ignore=("digest",), path=""):
    """List what `found` lacks of `expected`, or has otherwise. It may have more."""
    if isinstance(expected, dict) and isinstance(found, dict):
        pairs = [(name, expected[name], found.get(name, "absent")) for name in expected]
    elif isinstance(expected, list) and isinstance(found, list) and len(expected) == len(found):
        pairs = list(zip(range(len(found)), expected, found, strict=True))
    elif isinstance(expected, float) and isinstance(found, int | float):
        close = np.isclose(found, expected, rtol=1e-6, atol=0, equal_nan=True)
        return [] if close else [f"{path}: {found} for {expected}"]
    else:
        return [] if found == expected else [f"{path}: {found!r} for {expected!r}"]
    return [
        line
        for name, old, new in pairs
        if name not in ignore
        for line in differences(old, new, ignore, f"{path}/{name}")
    ]
