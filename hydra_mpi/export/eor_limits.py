"""The array's limits as the YAML that EoRImaging/eor_limits plots beside the published ones."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import yaml

from hydra_mpi.export.remarks import provenance, quoted_bins, remarks
from hydra_mpi.results.spectrum.spectrum import Spectrum
from hydra_mpi.results.units import LINE_21CM_HZ

_FIRST_LINE = b"# Limits from hydra-mpi. Fill in author and doi, and check year.\n"


def write(spectrum: Spectrum, path: Path) -> list[str]:
    bins = quoted_bins(spectrum, "eor-limits")
    if spectrum.quotable.any():  # With none, the first remark says not to quote any.
        bins = np.flatnonzero(spectrum.quotable)
    k, edges = spectrum.k, spectrum.k_edges
    limit, two_sigma = spectrum.upper_limit_delta2_mK2, spectrum.two_sigma_limit_delta2_mK2
    assert k is not None and edges is not None and limit is not None and two_sigma is not None
    z_upper, z_lower = (LINE_21CM_HZ / spectrum.freq_Hz[[0, -1]] - 1).tolist()
    notes = [
        provenance(spectrum),
        "The limits are the posterior's, at 95%. As max(estimate, 0) + 2 sigma they are "
        f"{', '.join(f'{value:.4g}' for value in two_sigma[bins])} mK^2.",
        *remarks(spectrum),
    ]
    data = {
        "delta_squared": [limit[bins].tolist()],
        "k": [k[bins].tolist()],
        "k_lower": [np.minimum(edges[:-1], k)[bins].tolist()],
        "k_upper": [np.maximum(edges[1:], k)[bins].tolist()],
        "z": [spectrum.redshift],
        "z_lower": [z_lower],
        "z_upper": [z_upper],
    }
    about = {
        "telescope": spectrum.facts["telescope"] or "",
        "author": "",
        "year": datetime.now(UTC).year,
        "doi": "",
        "notes": notes,
    }
    # All ASCII, since eor_limits opens the file in the locale's encoding.
    text = yaml.safe_dump(about, sort_keys=False, width=100)
    text += yaml.safe_dump({"data": data}, sort_keys=False, default_flow_style=None, width=100)
    path.write_bytes(_FIRST_LINE + text.encode())
    return ["Fill in author and doi. The limits are the posterior's, at 95%.", *remarks(spectrum)]


def is_export(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_FIRST_LINE)) == _FIRST_LINE
