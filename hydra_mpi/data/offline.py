"""Astropy and pyuvdata on a compute node, which has no network."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

#: Longitude and latitude in degrees, and height in metres.
MWA_SITE = 116.670815, -26.703319, 377.8


@contextmanager
def offline() -> Iterator[None]:
    """Use the Earth-orientation tables that are installed, however old, and download nothing."""
    from astropy.utils import data, iers

    with (
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
        _optional_sites(),
    ):
        yield


@contextmanager
def _optional_sites() -> Iterator[None]:
    """Let astropy's list of observatories be empty, where it has never been downloaded.

    pyuvdata looks there before it tries its own list, and then the file's antenna positions.
    Its own list has the MWA without a location, which it then cannot do without.
    """
    from astropy.coordinates import EarthLocation
    from pyuvdata.telescopes import KNOWN_TELESCOPES

    original, lookup = vars(EarthLocation)["get_site_names"], EarthLocation.get_site_names

    def names(**options: bool) -> list[str]:
        with suppress(OSError):
            return lookup(**options)
        return []

    mwa = KNOWN_TELESCOPES.get("MWA", {})
    KNOWN_TELESCOPES["MWA"] = {"location": EarthLocation.from_geodetic(*MWA_SITE), **mwa}
    EarthLocation.get_site_names = staticmethod(names)
    try:
        yield
    finally:
        EarthLocation.get_site_names = original
        KNOWN_TELESCOPES["MWA"] = mwa
