"""The spectrum that is tested, and the checks that its data and analysis are still the same."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from hydra_mpi.errors import InputError
from hydra_mpi.results.spectrum.file import open_spectrum, read_origin
from hydra_mpi.results.spectrum.spectrum import Spectrum
from hydra_mpi.workflow.spectrum.origin import Origin, digest_of
from hydra_mpi.workflow.spectrum.request import Request, read_request

#: In its errors, how far another machine's rounding may move an estimate that is repeated.
ROUNDING = 1e-3
#: Only the estimate is used, which does not depend on the posterior's draws.
FEW_DRAWS = {"chains": 1, "draws": 4, "burn_in": 0}


def open_original(path: Path) -> Spectrum:
    spectrum = open_spectrum(path.expanduser().absolute())
    if spectrum.foreground_dominated.all():
        raise InputError(f"{spectrum.path}: the foregrounds dominate every bin, so none is tested.")
    return spectrum


def identity(spectrum: Spectrum) -> str:
    """Return a digest of all that a trial depends on. More draws, for example, leave it alone."""
    origin = {name: value for name, value in _stored_origin(spectrum).items() if name != "result"}
    numbers = spectrum.estimate, spectrum.noise_bandpower, spectrum.edges
    return digest_of(origin, [values.tolist() for values in numbers])


def request_of(spectrum: Spectrum) -> Request:
    config = spectrum.config
    config = config.model_copy(update={"sampler": config.sampler.model_copy(update=FEW_DRAWS)})
    try:
        return read_request(config, [])
    except InputError as error:
        raise InputError(f"inject reads the data of {spectrum.path} again. {error}") from None


def writing_to(request: Request, folder: Path) -> Request:
    output = request.config.output.model_copy(update={"dir": folder})
    return replace(request, config=request.config.model_copy(update={"output": output}))


def used_names(spectrum: Spectrum) -> set[str]:
    return {member.name for group in spectrum.groups for member in group.members}


def checked_origin(spectrum: Spectrum, origin: Origin) -> Origin:
    """Refuse files that have changed. Return the origin with its nights in the spectrum's order."""
    stored = _stored_origin(spectrum)
    for name, (path, _) in stored.get("files", {}).items():
        if name not in origin.files:
            raise _changed(spectrum, f"{path} has changed or is gone")
    if new := sorted(origin.members.keys() - used_names(spectrum) - spectrum.left_out.keys()):
        raise _changed(spectrum, f"the files now hold other members, such as {new[0]}")
    order = [night for night in stored.get("nights", []) if night in origin.nights]
    return replace(origin, nights=list(dict.fromkeys(order + origin.nights)))


def check_repeated(spectrum: Spectrum, repeated: Spectrum) -> None:
    """Refuse to go on unless the analysis, with nothing added, gives the spectrum again."""
    is_same = used_names(repeated) == used_names(spectrum) and (
        repeated.estimate.shape == spectrum.estimate.shape
        and np.all(np.abs(repeated.estimate - spectrum.estimate) <= ROUNDING * spectrum.error)
    )
    if not is_same:
        cause = "the same analysis now gives another result, so the data or hydra-mpi have changed"
        raise _changed(spectrum, cause)


def check_members(spectrum: Spectrum, trial: Spectrum) -> None:
    if lost := sorted(used_names(spectrum) - used_names(trial)):
        reason = trial.left_out[lost[0]].rstrip(".")
        raise InputError(f"With a sky added, {lost[0]} could not be used: {reason}.")


def _changed(spectrum: Spectrum, cause: str) -> InputError:
    return InputError(
        f"{spectrum.path} cannot be tested: {cause}. Restore the data, or make the spectrum again "
        "with `hydra-mpi spectrum`."
    )


def _stored_origin(spectrum: Spectrum) -> dict:
    return json.loads(read_origin(spectrum.path) or "{}")
