"""The units that visibilities come in, and what each is in brightness temperature."""

from scipy.constants import Boltzmann

LINE_21CM_HZ = 1420405751.768
#: `K` and `mK` have been divided by the beam's area, as by hera_pspec's `Jy_to_mK`.
CALIBRATED_UNITS = ("Jy", "mJy", "K str", "mK str", "K", "mK")


def standard_units(stated: str | None) -> str:
    """Spell a file's `vis_units` as here. Those that are not known stay as they are."""
    spelling = " ".join((stated or "uncalib").lower().split()).replace(" sr", " str")
    if stated and stated.startswith("MJy"):
        return stated
    return {name.lower(): name for name in (*CALIBRATED_UNITS, "uncalib")}.get(
        spelling, stated or ""
    )


def in_mK_sr(vis_units: str, wavelength_m: float, omega_p_sr: float | None) -> float | None:
    """Return one unit of visibility in mK sr, or None if that is not known."""
    jansky = 1e-23 * wavelength_m**2 / (2 * Boltzmann)
    factors = {"Jy": jansky, "mJy": jansky / 1e3, "K str": 1e3, "mK str": 1.0}
    if omega_p_sr is not None:
        factors |= {"K": 1e3 * omega_p_sr, "mK": omega_p_sr}
    return factors.get(vis_units)
