"""The whole `spectrum` command on skies of known `P(k)` from fftvis, and under mutual coupling.

Neither fftvis nor hera_sim shares any code or approximation with this project.
"""

import argparse
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.time import Time
from astropy_healpix import HEALPix
from pyuvdata import Telescope, UVData
from pyuvdata.analytic_beam import GaussianBeam, UniformBeam
from pyuvdata.utils import ECEF_from_ENU
from scipy.constants import Boltzmann, speed_of_light

from benchmarks.redundant import SITE, Survey, distances
from benchmarks.timing import Row, show
from hydra_mpi import open_spectrum
from hydra_mpi.data.offline import offline
from hydra_mpi.numerics import complex_normal
from hydra_mpi.simulate.instrument import Instrument

FWHM_DEG = 9.3
SIGMA_RAD = np.radians(FWHM_DEG) / np.sqrt(8 * np.log(2))
FREQ_HZ = 150e6 + 1e5 * np.arange(48)
#: Two nights, whose LSTs interleave.
TIME_JD = [2459114.5 + night * 0.99726957 + (np.arange(32) + night / 2) / 1440 for night in (0, 1)]
#: A hexagon, whose baselines are analysed, and three far antennas that couple to it at long delays.
HEXAGON_M = Instrument.of(Survey().settings()).positions_m
ANTENNAS = dict(enumerate(np.vstack([HEXAGON_M, [[150, 0, 0], [0, 220, 0], [-200, -220, 0]]])))
PAIRS = [(one, two) for one in ANTENNAS for two in ANTENNAS if one <= two]
K_EDGES = [0.3, 0.6, 0.9, 1.3, 1.7, 2.1, 2.5]


def power_mK2(k: np.ndarray) -> np.ndarray:
    """The true `P(k)`, in mK² h⁻³ Mpc³. It falls tenfold across the bins."""
    return 1e5 / (1 + (k / 0.7) ** 2)


def visibilities(flux_Jy: np.ndarray, where: SkyCoord) -> np.ndarray:
    """Return (time, pair, channel) Stokes I of (source, channel) fluxes, for both nights."""
    import fftvis

    beam = GaussianBeam(sigma=np.sqrt(2) * SIGMA_RAD, sigma_type="efield")
    half = fftvis.simulate_vis(
        ants=ANTENNAS,
        fluxes=flux_Jy,
        ra=where.ra.rad,
        dec=where.dec.rad,
        freqs=FREQ_HZ,
        times=Time(np.concatenate(TIME_JD), format="jd"),
        beam=beam,
        telescope_loc=SITE,
        baselines=PAIRS,
        nthreads=1,
        eps=1e-9,
    )
    return 2 * half.transpose(1, 2, 0)


def pixels() -> tuple[SkyCoord, float]:
    """Return those that the beam passes over, and the area of one."""
    grid = HEALPix(64, frame="icrs")
    everywhere = grid.healpix_to_skycoord(np.arange(grid.npix))
    lst = Time(TIME_JD[0].mean(), format="jd").sidereal_time("mean", SITE.lon)
    near = everywhere.separation(SkyCoord(lst, SITE.lat)) < 20 * units.deg
    return everywhere[near], grid.pixel_area.value


def eor(rng: np.random.Generator) -> np.ndarray:
    """`P` hardly depends on `k⊥` here, so pixels are independent, and correlated along the line."""
    where, area_sr = pixels()
    per_rad, per_Hz = distances(FREQ_HZ.mean())
    depth = 8 * len(FREQ_HZ)
    k = 2 * np.pi * np.fft.rfftfreq(depth, 1e5 * per_Hz)
    voxel = per_rad**2 * area_sr * per_Hz * 1e5
    white = np.fft.rfft(rng.standard_normal((len(where), depth)))
    mK = np.fft.irfft(white * np.sqrt(power_mK2(k) / voxel))[:, : len(FREQ_HZ)]
    return visibilities(mK * area_sr * 2e23 * Boltzmann * (FREQ_HZ / speed_of_light) ** 2, where)


def foregrounds(rng: np.random.Generator) -> np.ndarray:
    where = pixels()[0]
    chosen = where[rng.choice(len(where), 300, replace=False)]
    return visibilities(np.outer(0.3 + rng.pareto(1.5, 300), (FREQ_HZ / 150e6) ** -0.8), chosen)


def coupled(vis: np.ndarray, reflection: float, sky_Jy: float) -> np.ndarray:
    """Add hera_sim's first-order coupling. Autocorrelations hold the diffuse sky's `sky_Jy`."""
    from hera_sim.sigchain import MutualCoupling

    first, second = np.tile(PAIRS, (len(vis), 1)).T
    rows = vis.reshape(-1, len(FREQ_HZ), 1) + sky_Jy * (first == second)[:, None, None]
    coupling = MutualCoupling(
        uvbeam=UniformBeam(),
        reflection=np.full(len(FREQ_HZ), reflection),
        omega_p=np.ones(len(FREQ_HZ)),
        ant_1_array=first,
        ant_2_array=second,
        pol_array=np.array([-5]),
        array_layout=ANTENNAS,
        use_numba=False,
    )
    return vis + coupling(FREQ_HZ / 1e9, rows).reshape(vis.shape)


def analyse(vis: np.ndarray, noise_Jy: float, seed: int, folder: Path):
    """Observe with unequal gains and flags, write two files, and run the command on them."""
    rng = np.random.default_rng(seed)
    centre_m = units.Quantity(SITE.geocentric).to_value("m")
    telescope = Telescope.new(
        name="simulated",
        instrument="simulated",
        location=SITE,
        antenna_positions={
            number: ECEF_from_ENU(enu_m, center_loc=SITE) - centre_m
            for number, enu_m in ANTENNAS.items()
        },
        update_from_known=False,
    )
    crosses = [one < two < len(HEXAGON_M) for one, two in PAIRS]
    folder.mkdir()
    for night, sky in enumerate(np.split(vis[:, crosses], 2)):
        gains = 1 + 0.05 * complex_normal(rng, (sky.shape[1], 1))
        observed = (gains * sky + noise_Jy * complex_normal(rng, sky.shape)).reshape(-1, 48, 1)
        UVData.new(
            freq_array=FREQ_HZ,
            polarization_array=["pI"],
            times=TIME_JD[night],
            antpairs=[pair for pair, kept in zip(PAIRS, crosses, strict=True) if kept],
            telescope=telescope,
            do_blt_outer=True,
            time_axis_faster_than_bls=False,
            vis_units="Jy",
            data_array=observed,
            flag_array=rng.random(observed.shape) < 0.05,
            nsample_array=np.ones(observed.shape),
            update_telescope_from_known=False,
        ).write_uvh5(folder / f"night-{night}.uvh5")
    settings = [f"spectrum.k_edges={K_EDGES}", f"beam={{type: gaussian, fwhm_deg: {FWHM_DEG}}}"]
    settings.append("data.averaged_s=0")  # The samples are instants.
    command = [sys.executable, "-m", "hydra_mpi", "spectrum", *sorted(folder.glob("*.uvh5"))]
    command += ["-o", folder / "out", *(f"--set={setting}" for setting in settings)]
    subprocess.run(command, check=True, timeout=900, stdout=subprocess.DEVNULL)
    return open_spectrum(folder / "out")


def measure(skies: int = 4) -> Iterator[Row]:
    with offline(), TemporaryDirectory() as scratch:
        rng = np.random.default_rng(0)
        bright, signals = foregrounds(rng), [eor(rng) for _ in range(skies)]
        rms_Jy = signals[0][:, 1].std()
        for name, noise_Jy in {"below": 10 * rms_Jy, "above": rms_Jy}.items():
            scores, ratios, suspect = [], [], 0
            for seed, signal in enumerate(signals):
                found = analyse(bright + signal, noise_Jy, seed, Path(scratch, f"{name}-{seed}"))
                truth = found.window @ power_mK2(found.window_k) / found.mK2_factor
                clean = ~found.foreground_dominated
                scores += list(((found.estimate - truth) / found.error)[clean])
                ratios += list((found.estimate / truth)[clean])
                suspect += found.suspect.any()
            mean, error = np.mean(ratios), np.std(ratios) / np.sqrt(len(ratios))
            yield Row(
                f"fftvis, {skies} skies, {name} the noise: estimate over truth; offsets in σ",
                f"{mean:.3f} ± {error:.3f}; mean {np.mean(scores):+.2f}, scatter "
                f"{np.std(scores):.2f}; {suspect} suspect",
                "1, within its error",
                abs(mean - 1) < 3 * error,
            )

        sky = bright + signals[0]
        plain = open_spectrum(Path(scratch, "below-0", "out"))
        for reflection in (0.01, 0.1):
            vis = coupled(sky, reflection, sky_Jy=3000)
            found = analyse(vis, 10 * rms_Jy, 0, Path(scratch, f"coupled-{reflection}"))
            moved = np.abs(found.estimate - plain.estimate) / plain.error
            lost = found.suspect | found.foreground_dominated
            before = plain.suspect | plain.foreground_dominated
            worst = moved[~lost].max(initial=0)
            yield Row(
                f"Mutual coupling with Γ = {reflection}: bins lost; the most that another moves",
                f"{np.sum(lost & ~before)} of {np.sum(~before)}; {worst:.2f} σ",
                "under 1 σ",
                bool(worst < 1),
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=4)
    show(measure(parser.parse_args().skies))
