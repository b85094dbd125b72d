"""How much is flagged in each channel, from a sample of the rows, and the bands that are clean."""

from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import maximum_filter1d

from hydra_mpi.commands.info.inventory import Inventory, Listing
from hydra_mpi.data.cleaning import usable
from hydra_mpi.data.formats.header import Channels, Cut, Rows, StoredRows, pair_code
from hydra_mpi.data.index.band import GRID_TOLERANCE, even_runs, runs_of
from hydra_mpi.data.limits import CHANNELS_IN_WINDOW
from hydra_mpi.data.quality.interference import FEWEST_CHANNELS, find_interference
from hydra_mpi.data.quality.metadata import WIDEST_BAND
from hydra_mpi.data.quality.smooth import Field
from hydra_mpi.numerics import Index, Mask, Real

#: At most this many files of one set of channels are read, and this many flags of each.
MOST_FILES, MOST_FLAGS = 24, 1_000_000
#: A file with under this share flagged is searched for interference, in so many pairs and times.
UNFLAGGED, MOST_PAIRS, MOST_TIMES = 0.002, 3, 32
#: A channel is bad if this share more of it is flagged, or is interference, than of a usual one.
BAD_SHARE = 0.25
#: A clean band keeps this far from a bad channel, since interference has faint wings.
GUARD_HZ, GUARD_CHANNELS = 3e5, 3
#: A clean band has at least this many channels, or all of a narrower window.
FEWEST_CLEAN = 16


@dataclass
class Window:
    """Evenly spaced channels. Those of files that lie side by side on one grid are one window."""

    first_Hz: float
    spacing_Hz: float
    #: By place on the grid: the share that is flagged, in each file that was read.
    shares: dict[int, list[float]] = field(default_factory=dict)

    def places(self, freq_Hz: Real) -> Index | None:
        """Return where channels lie on this grid, if they do and are not far beyond it."""
        exact = (freq_Hz - self.first_Hz) / self.spacing_Hz
        places = np.rint(exact).astype(np.intp)
        on_grid = (
            np.abs(exact - places).max() < 25 * GRID_TOLERANCE and (np.diff(places) == 1).all()
        )
        near = places[0] <= max(self.shares) + len(places) and min(self.shares) <= places[-1] + len(
            places
        )
        return places if on_grid and near else None

    @property
    def freq_Hz(self) -> Real:
        return self.first_Hz + self.spacing_Hz * np.arange(min(self.shares), max(self.shares) + 1)

    def clean_bands(self) -> list[tuple[Real, float]]:
        """Return the channels and flagged share of each band that has no bad channel."""
        places = range(min(self.shares), max(self.shares) + 1)
        samples = [self.shares.get(place, [1.0]) for place in places]
        # One night's interference spoils the band for all.
        share, worst = (np.array([*map(over, samples)]) for over in (np.mean, _upper))
        bad = (worst > np.quantile(worst, 0.25) + BAD_SHARE) | (worst > 0.9)
        guard = min(GUARD_CHANNELS, int(GUARD_HZ / self.spacing_Hz))
        runs = runs_of(~maximum_filter1d(bad, 2 * guard + 1, mode="constant"))
        bands = [part for run in runs for part in _narrow_enough(self.freq_Hz, run)]
        fewest = max(2, min(FEWEST_CLEAN, len(places)))
        return [(self.freq_Hz[each], share[each].mean()) for each in bands if len(each) >= fewest]


@dataclass
class Flagging:
    windows: list[Window] = field(default_factory=list)
    #: Counts of the cross-correlations' samples that were read.
    samples: int = 0
    flagged: int = 0
    without_nsamples: int = 0
    is_sample: bool = False
    has_interference: bool = False

    def add(self, listing: Listing) -> None:
        _, _, channels, rows, _ = listing.file.header(None)
        held = np.flatnonzero((rows.ant1 != rows.ant2) | (not listing.has_crosses))
        chosen = _spread(held, max(4, MOST_FLAGS // channels.pol.size))
        (block,) = listing.file.blocks([_cut(rows.index[chosen], channels, with_vis=False)])
        empty = ~block.flags & ~(block.nsamples > 0)
        self.samples += block.flags.size
        self.flagged += int(block.flags.sum())
        self.without_nsamples += int(empty.sum())
        self.is_sample |= len(chosen) < len(held)

        # nsamples that were never filled in say nothing, nor do dead antennas of the channels.
        lost = block.flags | empty if (block.flags | empty).mean() < 1 else block.flags
        live = ~lost.all(axis=1, keepdims=True)
        share = (
            (lost & live).sum(axis=(0, 2)) / live.sum() if live.any() else np.ones(lost.shape[1])
        )
        if share.mean() < UNFLAGGED and listing.has_crosses:
            found = _interference(listing, channels, rows, held)
            self.has_interference |= bool(found.max() > BAD_SHARE)
            share = np.maximum(share, found)
        for run in _windows(channels):
            self._tally(channels.freq_Hz[run], float(abs(channels.width_Hz[run[0]])), share[run])

    def _tally(self, freq_Hz: Real, width_Hz: float, share: Real) -> None:
        for window in self.windows:
            if (places := window.places(freq_Hz)) is not None:
                break
        else:
            spacing_Hz = np.ptp(freq_Hz) / (len(freq_Hz) - 1) if len(freq_Hz) > 1 else width_Hz
            window, places = Window(freq_Hz[0], spacing_Hz), np.arange(len(freq_Hz))
            self.windows.append(window)
        for place, each in zip(places.tolist(), share.tolist(), strict=True):
            window.shares.setdefault(place, []).append(each)


def read_flagging(inventory: Inventory) -> Flagging:
    flagging = Flagging()
    listings = [each for each in inventory.listings if each.has_crosses] or inventory.listings
    for table in sorted(inventory.tables, key=lambda name: inventory.tables[name].freq_Hz.min()):
        own = [each for each in listings if each.table == table]
        own.sort(key=lambda each: each.stamps.time_jd[0])
        for place in _spread(np.arange(len(own)), MOST_FILES):
            flagging.add(own[place])
        flagging.is_sample |= len(own) > MOST_FILES
    return flagging


def _upper(shares: list[float]) -> float:
    """The highest of a few files, and of many what a quarter of them reach."""
    return sorted(shares)[3 * len(shares) // 4]


def _spread(values: Index, most: int) -> Index:
    """Choose at random, since an even step could keep meeting the same baseline."""
    return np.sort(np.random.default_rng(0).permutation(values)[:most])


def _cut(rows: Index, channels: Channels, with_vis: bool) -> Cut:
    count, slots = channels.pol.shape
    slots = 1 if with_vis else slots
    return Cut(rows, slice(0, count), slice(0, slots), False, channels.transposed, with_vis)


def _windows(channels: Channels) -> list[Index]:
    """Return the channels of each even window, by ascending frequency."""
    order = np.lexsort([channels.freq_Hz, channels.window])
    order = order[np.diff(channels.freq_Hz[order], prepend=0) != 0]
    runs = [order[run] for run in even_runs(channels.freq_Hz[order], channels.window[order])]
    return sorted(runs, key=lambda run: channels.freq_Hz[run[0]])


def _interference(listing: Listing, channels: Channels, rows: Rows, held: Index) -> Real:
    """Return the share of each channel in which a few baselines have interference."""
    codes = pair_code(rows.ant1, rows.ant2)
    pairs = _spread(np.unique(codes[held]), MOST_PAIRS)
    cuts = [_cut(rows.index[codes == pair][:MOST_TIMES], channels, with_vis=True) for pair in pairs]
    found = np.concatenate([_search(block, channels) for block in listing.file.blocks(cuts)])
    return np.asarray(found.mean(axis=0))


def _search(block: StoredRows, channels: Channels) -> Mask:
    vis = block.vis[..., 0]
    good, _ = usable(vis, block.flags[..., 0], np.ones(vis.shape))
    data, found = Field(np.where(good, vis, 0), good.astype(float)), np.zeros(vis.shape, bool)
    for run in _windows(channels):
        if len(run) >= FEWEST_CHANNELS:
            with np.errstate(all="ignore"):
                found[:, run] = find_interference(data.part(run))[0]
    return found | (~good & good.any())


def _narrow_enough(freq_Hz: Real, run: slice) -> list[Index]:
    places = np.arange(len(freq_Hz))[run]
    parts = int(np.ptp(freq_Hz[run]) / (WIDEST_BAND * freq_Hz[run][0])) + 1
    parts = max(parts, -(-len(places) // CHANNELS_IN_WINDOW))
    return np.array_split(places, min(parts, len(places)))
