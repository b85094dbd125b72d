"""Its arguments to our sections, one at a time."""

from math import inf
from pathlib import Path
from typing import Any

from hydra_mpi.compat.hydra_pspec.arguments import Arguments, in_its_words
from hydra_mpi.compat.hydra_pspec.selection import band_MHz, baselines
from hydra_mpi.config.values import apply_overrides, validate
from hydra_mpi.data import Catalog, survey
from hydra_mpi.data.extras import check_extras
from hydra_mpi.data.formats.npy import expand, load_npy, open_npy
from hydra_mpi.errors import InputError
from hydra_mpi.fitting.foregrounds import build_foregrounds, foreground_share
from hydra_mpi.numerics import to_delay

#: Its noise variance when it is given none.
DEFAULT_VARIANCE = 100.0

_NO_EFFECT = {
    "sigcov0": "chains find their own start",
    "Nproc": "start more MPI ranks instead",
    "write_Niter": "draws are stored as they are made",
    "clobber": "a run is never overwritten, and the same command resumes it",
    "verbose": "progress is always shown",
}


class Translator:
    def __init__(self, arguments: Arguments, folder: Path, overrides: list[str]) -> None:
        self.arguments, self.folder, self.overrides = arguments, folder, overrides
        self.notices: list[str] = []

    def settings(self) -> dict[str, Any]:
        args = self.arguments
        if not args.file_paths:
            raise InputError("`file_paths` is missing: name the visibility files to read.")
        data: dict[str, Any] = {
            "files": [self._locate(name) for name in args.file_paths],
            "pol": "pI",
            "pol_convention": "sum",
            "ignore_nsamples": True,
        }
        if args.freq_range:
            data["freq_MHz"] = band_MHz(args.freq_range, lambda: self._survey(data))
        if args.ant_str.lower() != "cross":
            data["baselines"] = baselines(args.ant_str, lambda: self._survey(data))
        catalog = self._survey(data)
        freq_MHz = catalog.freq_Hz / 1e6
        band = f"{freq_MHz[0]:.3f}-{freq_MHz[-1]:.3f}MHz"
        if flags := self._array("flags"):
            data["flags"] = flags
        foregrounds = self._foregrounds(catalog, band)
        values = {
            "data": data,
            "noise": self._noise(),
            "foregrounds": foregrounds,
            "eor": self._eor(len(freq_MHz), self._hidden_delays(catalog, foregrounds)),
            "sampler": self._sampler(catalog),
            "output": {"dir": self._output(band), "fields_every": 1},
        }
        self._check_arrays(values, catalog)
        self._note_differences()
        return values

    def _locate(self, name: str) -> Path:
        """It looks for some paths beside the config, and for others in the working directory."""
        path = validate({"output": {"dir": name}}, self.folder).output.dir or self.folder
        return Path(name).absolute() if not path.exists() and Path(name).exists() else path

    def _array(self, key: str, default_name: str | None = None) -> Path | None:
        """Return the path of one array for all baselines, or of one in each baseline's folder."""
        given, name = getattr(self.arguments, key), getattr(self.arguments, f"{key}_file")
        path = self._locate(given) if given else None
        if path and not path.exists():
            raise InputError(f"`{key}`: {path}: no such file or folder. Check the path.")
        if path is None or not path.is_dir():
            if name:
                self.notices.append(f"`{key}_file` has no effect: `{key}` is not a folder.")
            return path
        if not (name := name or default_name):
            raise InputError(
                f"`{key}` is the folder {path}: give `{key}_file`, the name of the file in each "
                "baseline's folder."
            )
        return path / "{ant1}-{ant2}" / name

    def _survey(self, data: dict[str, Any]) -> Catalog:
        values = {"data": data}
        apply_overrides(values, self.overrides)
        try:
            return survey(validate({"data": values["data"]}, self.folder))
        except InputError as error:
            raise InputError(in_its_words(str(error), self.overrides)) from None

    def _noise(self) -> dict[str, Any]:
        covariance, added, count = map(self._array, ("noise_cov", "noise", "nsamples"))
        noise: dict[str, Any] = {"covariance": covariance}
        if covariance is None:
            noise = {"variance": DEFAULT_VARIANCE}
            self.notices.append(
                f"Without `noise_cov` the noise variance is {DEFAULT_VARIANCE:g}, as in "
                "hydra-pspec. To measure it from the data, add --set noise.variance=null."
            )
        if added:
            noise["added"] = added
        if added and count:
            noise["added_nsamples"] = count
        elif count:
            self.notices.append("`nsamples` has no effect: it scales only `noise`, which is unset.")
        return noise

    def _foregrounds(self, catalog: Catalog, band: str) -> dict[str, Any]:
        modes, channels = self.arguments.Nfgmodes, len(catalog.freq_Hz)
        path = self._array("fgmodes", default_name=f"evecs-{band}.npy")
        if any(text.startswith("foregrounds") for text in self.overrides):
            return {"basis": path or "legendre", "modes": modes}
        if modes >= channels:
            raise InputError(f"`Nfgmodes`: {modes} modes leave nothing of {channels} channels.")
        shape = open_npy(path, "fgmodes", catalog.keys[0]).shape if path else (channels, modes)
        if len(shape) != 2 or shape[0] != channels or shape[1] < modes:
            raise InputError(
                f"`fgmodes`: {path} has shape {shape}. It needs a row for each of the {channels} "
                f"channels, and at least Nfgmodes = {modes} columns."
            )
        return {"basis": path or "legendre", "modes": modes}

    def _hidden_delays(self, catalog: Catalog, foregrounds: dict[str, Any]) -> list[int]:
        """Return the indices of the delays whose power the foreground modes take entirely."""
        values = {"foregrounds": foregrounds}
        apply_overrides(values, self.overrides)
        settings = validate({"foregrounds": values["foregrounds"]}, self.folder).foregrounds
        share = foreground_share(build_foregrounds(catalog.layout(catalog.keys[0]), settings))
        return [k - len(share) // 2 for k in range(len(share)) if share[k] > 1 - 1e-9]

    def _eor(self, channels: int, hidden: list[int]) -> dict[str, Any]:
        eor: dict[str, Any] = {"prior": "uniform", "time_model": "independent"}
        central = self._central_prior(channels)
        bounded = self.arguments.n_ps_prior_bins if central else -1
        reach = max(map(abs, hidden), default=-1)
        if reach <= bounded:
            return eor | {"bounds": [0.0, inf], "by_delay": central}
        self.notices.append(
            f"The foreground modes take all the power up to {reach} bins from zero delay, where "
            "hydra-pspec's unbounded prior has no posterior. Those bins get the default bounds."
        )
        sides = [-(channels // 2), -reach - 1], [reach + 1, (channels - 1) // 2]
        free = [{"delay_index": side, "bounds": [0.0, inf]} for side in sides if side[0] <= side[1]]
        return eor | {"by_delay": free + central}

    def _central_prior(self, channels: int) -> list[dict[str, Any]]:
        args = self.arguments
        low, high, bins = args.ps_prior_lo, args.ps_prior_hi or inf, args.n_ps_prior_bins
        if (low, high) == (0, inf):
            return []
        if not 0 < low < high:
            raise InputError(
                f"`ps_prior_lo`: the log-uniform prior needs 0 < ps_prior_lo < ps_prior_hi, and "
                f"they are {low:g} and {high:g}."
            )
        if bins > channels // 2:
            raise InputError(f"`n_ps_prior_bins`: {channels} channels allow up to {channels // 2}.")
        # Its Fourier transform is not unitary, so its powers are `channels` times ours.
        central = {
            "delay_index": [-bins, min(bins, (channels - 1) // 2)],
            "prior": "log-uniform",
            "bounds": [low / channels, high / channels],
        }
        return [central]

    def _sampler(self, catalog: Catalog) -> dict[str, Any]:
        args = self.arguments
        seed = {} if args.seed is None else {"seed": args.seed}
        if not args.map_estimate:
            return {"chains": 1, "draws": args.Niter, "burn_in": 0, **seed}
        return {"scheme": "map", "fixed": {"bandpower": self._spectrum(catalog)}, **seed}

    def _spectrum(self, catalog: Catalog) -> float | list[float]:
        """Its MAP estimate is the most likely sky given the covariance `sigcov0`."""
        import numpy as np

        path, channels = self._array("sigcov0"), len(catalog.freq_Hz)
        if path is None:
            return 1.0
        first, *others = dict.fromkeys(expand(path, key) for key in catalog.keys)
        covariance = load_npy(first, "sigcov0")
        if covariance.shape != (channels, channels):
            raise InputError(
                f"`sigcov0`: {first} has shape {covariance.shape}, not {channels, channels}."
            )
        if any(not np.array_equal(load_npy(other, "sigcov0"), covariance) for other in others):
            raise InputError(
                "`sigcov0` differs between baselines, and `map_estimate` can hold only one "
                "spectrum fixed. Run each baseline alone with `ant_str`."
            )
        in_delay = to_delay(to_delay(covariance.conj()).conj().T).T
        spectrum = in_delay.diagonal().real
        if not (spectrum > 0).all():
            raise InputError(f"`sigcov0`: {first} has no power at some delays. It must at all.")
        if not np.allclose(in_delay / spectrum.max(), np.diag(spectrum / spectrum.max())):
            self.notices.append(
                "`sigcov0` correlates delays, which the model does not: the MAP estimate uses "
                "only its power at each delay."
            )
        return spectrum.tolist()

    def _output(self, band: str) -> Path:
        args = self.arguments
        name = f"results-{band}-Niter-{args.Niter}"
        if args.dirname:
            name = args.dirname + ("-map-estimate" if args.map_estimate else "")
        # Its default is the working directory, wherever the config is.
        named = "out_dir" in args.model_fields_set
        return (self._locate(args.out_dir) if named else Path.cwd()) / name

    def _check_arrays(self, values: dict[str, Any], catalog: Catalog) -> None:
        """Refuse now, and by their own keys, the arrays that a run would refuse by ours."""
        keys = ("flags", "noise", "noise_cov", "fgmodes")
        given = [key for key in keys if getattr(self.arguments, key)]
        if given and not catalog.in_file_order:
            raise InputError(
                f"`{given[0]}` follows the files' order of times and channels, which does not "
                "ascend. Sort the files and the arrays, with pyuvdata's reorder_freqs and "
                "reorder_blts."
            )
        sections = {name: values[name] for name in ("data", "noise")}
        apply_overrides(sections, self.overrides)
        config = validate({name: sections[name] for name in ("data", "noise")}, self.folder)
        try:
            check_extras(catalog.keys, catalog.layout, config.data, config.noise)
        except InputError as error:
            raise InputError(in_its_words(str(error), self.overrides)) from None

    def _note_differences(self) -> None:
        args = self.arguments
        idle = dict(_NO_EFFECT)
        idle["sigcov0_file"] = idle["sigcov0"]
        if args.map_estimate:
            del idle["sigcov0"], idle["sigcov0_file"]
            idle["Niter"] = "`map_estimate` gives one point"
        self.notices += [
            f"`{key}` has no effect: {why}."
            for key, why in idle.items()
            if key in args.model_fields_set
        ]
        self.notices.append(
            "Flags may change with time here, where hydra-pspec drops a channel that is flagged "
            "at any time. To do as it does, add --set data.flag_whole_channels=true."
        )
