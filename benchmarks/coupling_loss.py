"""The share of an added EoR that the fit of the coupling keeps, on one night of the mock.

The sky is added before the coupling, and the whole fit is repeated. The change in the corrected
visibilities is compared with that sky in each group's mean, beyond the foregrounds and the
autocorrelations' template. Only the part that is correlated with the sky counts, so power that the
fit adds cannot hide a loss, and the noise's cross term, which would swamp a faint sky, cancels.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.signal.windows import dpss

from benchmarks.coupled import EDGES_NS, MOCK, corrected, listed, settings
from benchmarks.timing import Row
from hydra_mpi.data import Catalog
from hydra_mpi.data.redundancy import redundant_groups
from hydra_mpi.simulate import simulate_nights

#: In Jy², of the mock's two nights at 300–500 ns.
THERMAL_ERROR = 2e-5
#: Without moving flags, a group's mean is a plain one.
ONE_NIGHT = {"times": {"nights": 1}, "flags": {"fraction": 0, "channels": []}}


def kept(before: Catalog, after: Catalog, skies: dict[Any, np.ndarray]) -> np.ndarray:
    keys = [key for key in skies if np.linalg.norm(before.layout(key).uvw_m) < 30]
    vectors_m = np.array([before.layout(key).uvw_m for key in keys])
    layout, auto = before.layout(keys[0]), before.load_auto(0, "pI", noise=False).vis.real
    slow = np.linalg.qr(np.column_stack([np.ones(len(auto)), auto.mean(axis=1)])).Q
    smooth = dpss(layout.shape[1], 200e-9 * np.ptp(layout.freq_Hz), 8).T
    delay_ns = abs(np.fft.ifftshift(layout.delay_ns))
    bins = np.array([(low < delay_ns) & (delay_ns <= high) for low, high in pairwise(EDGES_NS)])
    sums = np.zeros((2, len(bins)))
    for rows in redundant_groups(vectors_m, 1.0):
        both = np.zeros((2, *layout.shape), complex)
        for row in rows:
            one, two = (each.load(keys[row], noise=False).vis for each in (before, after))
            own = np.array([two - one, skies[keys[row]]])
            both += own if vectors_m[row] @ vectors_m[rows[0]] > 0 else own.conj()
        both -= slow @ (slow.T @ both)
        both = np.fft.fft(both - both @ smooth @ smooth.T)
        sums += np.sum(both * both[1].conj(), axis=1).real @ bins.T
    return (sums[0] / sums[1]) ** 2


def measure() -> Iterator[Row]:
    (bright,), truth = simulate_nights(settings(ONE_NIGHT))
    (empty,), _ = simulate_nights(settings(ONE_NIGHT, {"eor": {"bandpower": 0}}))
    before, added = corrected(empty), bright.data_array - empty.data_array
    for level in (1, 10, 100):
        scale = np.sqrt(level * THERMAL_ERROR / MOCK["eor"]["bandpower"])
        bright.data_array = empty.data_array + scale * added
        skies = {key: scale * one.gain * one.eor for key, one in truth.baselines.items()}
        shares = kept(before, corrected(bright), skies)
        work = f"Kept of a sky at {level} times the thermal error, by bin"
        yield Row(work, listed(shares, ".3f"), "0.95", bool(shares.min() >= 0.95))
