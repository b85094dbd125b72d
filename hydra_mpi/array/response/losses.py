"""The signal that one member has lost by itself."""

import numpy as np

from hydra_mpi.array.reduce.group import Group
from hydra_mpi.array.reduce.noise import STRETCH, whole_sky_modes
from hydra_mpi.numerics import Complex, Real, power

#: Foregrounds show a loss if they are this many times their noise in power: it is then known to
#: about 1%.
BRIGHT = 30.0
#: The sky's modes in time are followed down to this share of its power, far under any loss of note.
FAINTEST = 1e-3
#: The modes that the sky leaves must be this share of the times, to stand for them all.
LEAST_LEFT = 0.2


def averaging_loss(group: Group, seconds: float, fringe_stopped: bool) -> float:
    """Return the share of the EoR's power that is lost in averages over so many seconds.

    Each fringe rate `f` keeps `sinc²(f T)`. The estimate weighs them by the square of the
    kernel's spectrum, which is a Gaussian.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    rates_Hz = nodes / (2 * np.pi * group.kernel.width_s * 2**0.5)
    rates_Hz += 0.0 if fringe_stopped else group.kernel.fringe_rate_Hz
    return float(np.average(1 - np.sinc(rates_Hz * seconds) ** 2, weights=weights))


def fast_power(foreground: Complex, weights: Real, time_s: Real, group: Group) -> float | None:
    """Return the share of the (time,) foregrounds' power that errors from time to time scatter.

    No sky changes faster than the horizon's fringes, so what does is the gain's doing. Errors that
    are independent from time to time put as much in the slow modes, and the EoR loses the same
    share. None if the foregrounds are too faint, or the times too far apart, to tell.
    """
    fast = total = left = 0.0
    for rows in np.array_split(np.arange(len(time_s)), -(-len(time_s) // STRETCH)):
        strengths, modes = whole_sky_modes(time_s[rows], group)
        roots = np.sqrt(weights[rows])
        slow = np.linalg.qr(roots[:, None] * modes[:, strengths >= FAINTEST]).Q
        whitened = roots * foreground[rows]
        spare = len(rows) - slow.shape[1]
        if spare >= LEAST_LEFT * len(rows):
            fast += (power(whitened - slow @ (slow.T @ whitened)).sum() / spare - 1) * len(rows)
            total, left = total + power(whitened).sum(), left + len(rows)
    return float(np.clip(fast / total, 0, 0.99)) if left and total > BRIGHT * left else None
