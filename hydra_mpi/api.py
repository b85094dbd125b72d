"""The entry points in memory: in this process, with no folder and no MPI."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hydra_mpi.checks.baseline import judged
from hydra_mpi.config import Config
from hydra_mpi.config.values import validate
from hydra_mpi.data.formats.files import held_in_memory
from hydra_mpi.data.in_memory import make_baseline
from hydra_mpi.errors import InputError
from hydra_mpi.fitting import check_model
from hydra_mpi.model import Model
from hydra_mpi.numerics import Arrays
from hydra_mpi.results import ChainDraws, Posterior
from hydra_mpi.results.baseline.summarise import summarise
from hydra_mpi.results.diagnostics import converged
from hydra_mpi.results.spectrum.spectrum import Spectrum
from hydra_mpi.results.units import as_cosmology
from hydra_mpi.sampler import Chain, one_thread
from hydra_mpi.search.modelling import build_model
from hydra_mpi.workflow.spectrum.in_memory import spectrum_in_memory
from hydra_mpi.workflow.spectrum.request import read_request

Settings = Mapping[str, Any] | None


def sample(
    vis: ArrayLike,
    freq_Hz: ArrayLike,
    time_s: ArrayLike,
    *,
    flags: ArrayLike | None = None,
    nsamples: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    uvw_m: ArrayLike | None = None,
    latitude_deg: float | None = None,
    key: tuple[int, int, str] = (0, 1, "pI"),
    vis_units: str = "uncalib",
    pol_convention: str = "avg",
    noise: Settings = None,
    foregrounds: Settings = None,
    eor: Settings = None,
    systematics: Settings = None,
    beam: Settings = None,
    cosmology: Any = None,
    sampler: Settings = None,
    fields_every: int = 0,
) -> Posterior:
    """Sample one baseline, and return the same type as `open_run` gives for each of its own.

    Args:
        vis: (time, channel) visibilities. Masked, NaN and exactly zero samples are flagged.
        freq_Hz: (channel,) ascending and evenly spaced.
        time_s: (time,) ascending, from any origin.
        flags: True where a sample is not to be used. Like `nsamples` and `weights`, it is
            (time, channel) or anything that broadcasts to that.
        nsamples: The noise variance of each sample is divided by this.
        weights: The inverse of each sample's full complex noise variance, in place of `noise` and
            `nsamples`. With neither `weights` nor `noise`, the noise is measured from the data.
        uvw_m: The baseline's east, north and up, as pyuvdata's unprojected `uvw`. It sets the
            foregrounds' horizon and `k_perp`, and with `latitude_deg` and `beam` the time kernel.
        latitude_deg: The telescope's.
        key: `(ant1, ant2, pol)`. With the seed, it picks the random streams.
        vis_units: `Jy`, `K str` or `uncalib`. `power_mK2` needs one of the first two, and `beam`.
        pol_convention: `avg` or `sum`: how Stokes I is made of the parallel-feed polarisations.
        noise, foregrounds, eor, systematics, beam, cosmology, sampler: The config's sections,
            such as `sampler={"draws": 500}`. `noise` takes `variance` or `filtered`. The
            foregrounds' `basis` and `prior_covariance` may be arrays, and `cosmology` an astropy
            cosmology.
        fields_every: Keep every n-th draw of the whole fields.

    Raises:
        InputError: For bad input, before any sampling.

    Each of the posterior's `warnings` is also issued as a `UserWarning`.
    """
    sections = {
        "noise": noise,
        "foregrounds": foregrounds,
        "eor": eor,
        "systematics": systematics,
        "beam": beam,
        "sampler": sampler,
        "output": {"fields_every": fields_every},
    }
    universe = None if cosmology is None else as_cosmology(cosmology)
    with one_thread():
        config, matrices = _configure(sections)
        baseline = make_baseline(
            vis,
            freq_Hz,
            time_s,
            flags=flags,
            nsamples=nsamples,
            weights=weights,
            variance=config.noise.variance,
            filtered=config.noise.filtered,
            uvw_m=uvw_m,
            latitude_deg=latitude_deg,
            key=key,
            vis_units=vis_units,
            pol_convention=pol_convention,
        )
        check_model(baseline, config, matrices)
        model = build_model(baseline, config, matrices)
        posterior = judged(summarise(model.record, run_chains(model, config), config))
    for warning in posterior.warnings:
        warnings.warn(warning, stacklevel=2)
    return posterior if universe is None else posterior.with_units(universe)


def estimate_spectrum(data_sets: Any, **sections: Any) -> Spectrum:
    """Estimate the whole array's spectrum, as `hydra-mpi spectrum` does, with the same numbers.

    Args:
        data_sets: One `UVData` or path, or a list of them. A path may be a glob. They may hold
            any number of nights, and they are not changed.
        sections: The config's sections, such as `data={"freq_MHz": [150, 160]}` or
            `spectrum={"k_edges": [0.2, 0.4, 0.6]}`. `cosmology` may be an astropy cosmology only
            in the result's `with_units`. Paths start from the working directory.

    Returns:
        The same type as `open_spectrum` gives. Every group's sums are in memory at once, so use
        the command for a large array.

    Raises:
        InputError: For bad input.

    Each of the spectrum's `warnings` is also issued as a `UserWarning`.
    """
    given = list(data_sets) if isinstance(data_sets, list | tuple) else [data_sets]
    if not given:
        raise InputError("data_sets is empty. Give a UVData or a path, or a list of them.")
    held = [
        held_in_memory(one, f"data_sets[{place}]")
        for place, one in enumerate(given)
        if not isinstance(one, str | os.PathLike)
    ]
    values = _plain({name: section for name, section in sections.items() if section is not None})
    if isinstance(data := values.setdefault("data", {}), dict):
        if data.get("files"):
            raise InputError("Give the files as data_sets, and not under data.files.")
        data["files"] = [os.fspath(one) for one in given if isinstance(one, str | os.PathLike)]
    with one_thread():
        spectrum = spectrum_in_memory(read_request(validate(values, Path.cwd()), [], held))
    for warning in spectrum.warnings:
        warnings.warn(warning, stacklevel=2)
    return spectrum


def _configure(sections: dict[str, Any]) -> tuple[Config, Arrays]:
    """Return the settings, and the arrays that were given in place of files."""
    matrices: Arrays = {}
    values = {name: section for name, section in sections.items() if section is not None}
    if isinstance(foregrounds := values.get("foregrounds"), Mapping):
        values["foregrounds"] = foregrounds = dict(foregrounds)
        for name in ("basis", "prior_covariance"):
            if isinstance(matrix := foregrounds.get(name), np.ndarray):
                if matrix.dtype.kind not in "biufc":
                    raise InputError(f"foregrounds.{name} holds {matrix.dtype}, not numbers.")
                # The settings hold only a name for it.
                matrices[name], foregrounds[name] = matrix, f"{name}.npy"
    config = validate(_plain(values))
    if extra := sorted(
        config.noise.model_dump(exclude_defaults=True).keys() - {"variance", "filtered"}
    ):
        raise InputError(f"noise.{extra[0]} is for files. Give `sample` the noise as `weights`.")
    if config.systematics.coupling:
        raise InputError(
            "systematics.coupling is fitted to all of an array's baselines, and `sample` has one. "
            "Use `estimate_spectrum` or `hydra-mpi run`."
        )
    return config.seeded(), matrices


def _plain(value: Any) -> Any:
    """Turn NumPy's arrays and numbers into the lists and numbers of a config."""
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return np.asarray(value).tolist() if isinstance(value, np.ndarray | np.generic) else value


def run_chains(model: Model, config: Config) -> list[ChainDraws]:
    """Advance the chains to `draws`, or in rounds until they meet the targets."""
    settings = config.sampler
    chains = [
        _extend(model, config, i, None, settings.round_end(1)) for i in range(settings.chains)
    ]
    targets = settings.target_ess, settings.target_rhat
    while chains[0].length < settings.draws and not converged(model.record, chains, *targets):
        goal = settings.round_end(chains[0].length + 1)
        chains = [_extend(model, config, i, so_far, goal) for i, so_far in enumerate(chains)]
    return chains


def _extend(
    model: Model, config: Config, index: int, so_far: ChainDraws | None, goal: int
) -> ChainDraws:
    chain = Chain(model, config, index, so_far.snapshot if so_far else None)
    rows = {name: list(values) for name, values in so_far.draws.items()} if so_far else {}
    while chain.kept < goal:
        for name, value in (chain.advance() or {}).items():
            rows.setdefault(name, []).append(np.array(value))
    draws: Arrays = {name: np.stack(values) for name, values in rows.items()}
    return ChainDraws(draws, chain.snapshot())
