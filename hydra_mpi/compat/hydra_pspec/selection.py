"""Its texts for choosing channels and baselines."""

import re
import warnings
from collections.abc import Callable
from types import SimpleNamespace

from hydra_mpi.data import Catalog
from hydra_mpi.errors import InputError


def band_MHz(text: str, survey: Callable[[], Catalog]) -> list[float]:
    """Read a `freq_range`. A list of frequencies stands for the channels nearest to them."""
    try:
        if "-" in text:
            low, high = map(float, text.split("-"))
            return [low, high]
        listed = [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"`freq_range`: give {text!r} in MHz, as low-high or a list with commas."
        ) from None
    freq_MHz = survey().freq_Hz / 1e6
    nearest = sorted({int(abs(freq_MHz - value).argmin()) for value in listed})
    if len(nearest) < 2 or nearest[-1] - nearest[0] >= len(nearest):
        raise InputError(
            f"`freq_range`: {text!r} is not two or more neighbouring channels, which a delay "
            "spectrum needs. Give it as low-high, and flag the channels to leave out."
        )
    return freq_MHz[[nearest[0], nearest[-1]]].tolist()


def baselines(text: str, survey: Callable[[], Catalog]) -> list[list[int]]:
    """Read an `ant_str`. It conjugates every baseline so that ant1 <= ant2."""
    text = text.replace(" ", "")
    if re.fullmatch(r"\d+_\d+(,\d+_\d+)*", text):
        pairs = [[int(antenna) for antenna in pair.split("_")] for pair in text.split(",")]
    else:
        pairs = _parse_antennas(text, survey().pairs)
    return sorted(sorted(pair) for pair in pairs)


def _parse_antennas(text: str, held: list[tuple[int, int]]) -> list[list[int]]:
    """Expand an `ant_str` with pyuvdata's own parser, which needs only these of a `UVData`."""
    from pyuvdata.utils.bls import parse_ants

    data = SimpleNamespace(
        get_ants=lambda: sorted({antenna for pair in held for antenna in pair}),
        get_antpairs=lambda: list(held),
        get_pols=lambda: ["xx", "yy"],
        polarization_array=[-5, -6],
    )
    if re.search(r"\d[xylr]|p[iquv]", text, re.IGNORECASE):
        raise InputError(f"`ant_str`: {text!r} picks polarisations, but xx + yy is analysed.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # It only warns of antennas that are not there.
            pairs, _ = parse_ants(data, text, x_orientation="east")
    except (ValueError, UserWarning) as error:
        raise InputError(
            f"`ant_str`: {str(error).rstrip('.')}. Give pairs as 1_11,12_14."
        ) from None
    if pairs is None and text.lower() != "all":
        raise InputError(f"`ant_str`: {text!r} selects no baseline of the files.")
    return [list(pair) for pair in pairs or held]
