"""Share the searches among the ranks, and put their results together."""

from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from hydra_mpi import parallel
from hydra_mpi.commands.scan.folder import Folder, scan_folder
from hydra_mpi.commands.scan.pasteable import config_text, settings_for
from hydra_mpi.commands.scan.text import report_lines
from hydra_mpi.config import Config
from hydra_mpi.data import Catalog, survey
from hydra_mpi.data.baseline import Baseline, Key
from hydra_mpi.data.index.identity import fingerprint
from hydra_mpi.data.nights import survey_nights
from hydra_mpi.errors import InputError, UnusableBaseline
from hydra_mpi.fitting.bins import suggested_width_ns
from hydra_mpi.fitting.cost import MEMORY_LIMIT_BYTES
from hydra_mpi.fitting.foregrounds import build_foregrounds, estimate_modes
from hydra_mpi.notices import Severity
from hydra_mpi.outputs import Contents
from hydra_mpi.search.antennas import judged_by_autos, name_antennas
from hydra_mpi.search.autos import search_auto
from hydra_mpi.search.coupling import (
    LARGEST_STEADY_SHARE,
    Coupling,
    find_copy,
    name_coupling,
    without_copy,
)
from hydra_mpi.search.economy import price_of, steady_share
from hydra_mpi.search.search import Search, search
from hydra_mpi.workflow.loading import load_config
from hydra_mpi.workflow.words import counted

#: The polarisations whose autocorrelations are powers, by AIPS number.
AUTO_POLS = {1: "pI", -1: "rr", -2: "ll", -5: "xx", -6: "yy"}
#: Coupling is in every short baseline or in none, so this many settle it.
TESTED_FOR_COUPLING = 24


@dataclass(frozen=True)
class Job:
    config: Config
    #: By Julian day, if there are several nights over the same LSTs.
    catalogs: dict[int | None, Catalog]
    folder: Folder
    coupling: Coupling | None = None

    @cached_property
    def keys(self) -> dict[int | None, set[Key]]:
        """Each night's baselines and autocorrelations."""
        return {night: {*each.keys, *_auto_keys(each)} for night, each in self.catalogs.items()}

    def examine(self, task: tuple[Key, bool]) -> Search | None:
        """Search one baseline, and draw its map if asked. None if the files do not hold it."""
        key, draw = task
        nights: dict[int | None, Search] = {}
        strongest: Search | None = None
        for night in (night for night, keys in self.keys.items() if key in keys):
            try:
                result = self._search(self.catalogs[night], key)
            except UnusableBaseline as reason:
                result = Search(obstacle=str(reason))
            if result is None:
                continue
            result = self.coupling.beyond(result) if self.coupling else result
            nights[night] = replace(result, pictures=())
            if result.pictures and (not strongest or result.significance > strongest.significance):
                strongest = result
        if draw and strongest:
            from hydra_mpi.commands.scan.picture import draw_map

            self.folder.save_map(key, draw_map(key, strongest))
        return _joined(nights) if nights else None

    def _search(self, catalog: Catalog, key: Key) -> Search | None:
        settings = self.config.systematics.search
        if key.ant1 == key.ant2:
            auto = catalog.load_auto(key.ant1, key.pol, noise=False)
            return None if auto is None else search_auto(auto, settings)
        baseline = _load(catalog, key)
        basis = build_foregrounds(baseline, self.config.foregrounds).basis
        if self.coupling:
            baseline = without_copy(baseline, basis)
        warnings = tuple(one for one in baseline.notices if one.severity > Severity.NOTE)
        price = price_of(baseline, basis, self.config)
        return replace(search(baseline, basis, settings), warnings=warnings, price=price)


def _load(catalog: Catalog, key: Key) -> Baseline:
    try:
        return catalog.load(key)  # With a run's weights, `find` chooses the same.
    except UnusableBaseline:
        return catalog.load(key, noise=False)  # The search needs no noise level.


def _find_coupling(catalog: Catalog, config: Config) -> Coupling | None:
    """Look at the shortest baselines that can tell, where coupling is strongest."""
    layouts = [catalog.layout(key) for key in catalog.keys if key.ant1 != key.ant2]
    lengths_m = [0.0 if one.uvw_m is None else float(np.linalg.norm(one.uvw_m)) for one in layouts]
    ordered = (layouts[place] for place in np.argsort(lengths_m, kind="stable"))
    telling = (one for one in ordered if steady_share(one, config) < LARGEST_STEADY_SHARE)
    copies = []
    for layout in islice(telling, TESTED_FOR_COUPLING):
        with suppress(UnusableBaseline):
            baseline = _load(catalog, layout.key)
            copies.append(find_copy(baseline, build_foregrounds(layout, config.foregrounds).basis))
    return name_coupling(copies, max(lengths_m, default=0))


def _joined(nights: dict[int | None, Search]) -> Search:
    """Put together what one baseline shows on each night. Cross-talk may change between them."""
    made = {night: result for night, result in nights.items() if not result.obstacle} or nights
    return replace(
        next(iter(made.values())),
        detections=tuple(replace(d, night=n) for n, each in made.items() for d in each.detections),
        features=tuple(replace(f, night=n) for n, each in made.items() for f in each.features),
        left_out=max(each.left_out for each in made.values()),
        exhausted=any(each.exhausted for each in made.values()),
        warnings=tuple(warning for each in made.values() for warning in each.warnings),
    )


def scan_array(
    sources: list[str],
    output: Path,
    overrides: list[str],
    maps: int,
    autos: bool,
    overwrite: bool = False,
) -> None:
    """Run a scan. Every rank calls this, and rank 0 prints."""
    world = parallel.world()
    with ExitStack() as held:
        job = world.share(lambda: _prepare(sources, output, overrides, overwrite, held))
        _scan(world, job, maps, autos)
    if world.rank == 0:
        print(job.folder.contents(), flush=True)


def _scan(world: parallel.World, job: Job, maps: int, autos: bool) -> None:
    keys = sorted(
        set.union(*job.keys.values())
        if autos
        else {key for each in job.catalogs.values() for key in each.keys}
    )
    draw_all = len(keys) <= maps
    tasks = [(key, draw_all) for key in keys]
    found = {key: result for (key, _), result in parallel.distribute(world, tasks, job.examine)}
    results = {key: result for key in keys if (result := found.get(key)) is not None}
    world.share(lambda: _conclude(results, job))
    if not draw_all:
        # Searching these few again is cheaper than sending every baseline's map to rank 0.
        searched = [key for key in results if not results[key].obstacle]
        best = sorted(searched, key=lambda key: -results[key].significance)[:maps]
        list(parallel.distribute(world, [(key, True) for key in best], job.examine))


def _prepare(
    sources: list[str], output: Path, overrides: list[str], overwrite: bool, held: ExitStack
) -> Job:
    config, _ = load_config(sources, None, overrides)  # Its notices concern sampling.
    catalogs, notices = _survey(config)
    for catalog in catalogs.values():
        for key in catalog.keys:
            _check_size(catalog, key, config)
    folder = held.enter_context(
        scan_folder(
            output.expanduser().absolute(), _contents(config, [*catalogs.values()]), overwrite
        )
    )
    listed = config.systematics
    if listed.modes or listed.reflections or listed.boxes or listed.crosstalk or listed.baselines:
        print("Note: The scan starts afresh, without the modes that the config lists.")
    for notice in notices:
        print(f"Note: {notice}", flush=True)
    return Job(config, catalogs, folder, _find_coupling(next(iter(catalogs.values())), config))


def _survey(config: Config) -> tuple[dict[int | None, Catalog], list[str]]:
    """Times that `run` would join are searched as one track, and others night by night."""
    try:
        catalog = survey(config)
    except InputError:
        nights = survey_nights(config)  # This refuses the same faults, but for repeated LSTs.
        apart = (
            f"The files hold {counted(len(nights.catalogs), 'night')}, which are searched apart."
        )
        return dict(nights.catalogs.items()), [*nights.notices, apart]
    return {None: catalog}, catalog.notices


def _contents(config: Config, catalogs: list[Catalog]) -> Contents:
    """A scan of the same data may be repeated with other settings of the search."""
    selection = config.data.model_dump(include={"freq_MHz", "lst_hours", "column"})
    paths = {file.path for catalog in catalogs for file in catalog.files}
    return Contents.of(
        {f"data.{name}": value for name, value in selection.items()},
        {fingerprint("data.files", path)["digest"] for path in paths},
        {f"searches of {key}": 1 for catalog in catalogs for key in catalog.keys},
    )


def _auto_keys(catalog: Catalog) -> list[Key]:
    """Each feed has its own cable, and in Stokes I their ripples may cancel: search them apart."""
    stored = {number for product in catalog.products.values() for number in product.terms}
    feeds = [name for number, name in AUTO_POLS.items() if number in stored]
    return [Key(antenna, antenna, feed) for antenna in catalog.antennas for feed in feeds]


def _check_size(catalog: Catalog, key: Key, config: Config) -> None:
    layout = catalog.layout(key)
    times, channels = layout.shape
    fields = 5 * estimate_modes(layout, config.foregrounds)
    fields += 12 * config.systematics.search.max_detections
    if (size := 16 * times * channels * fields) > MEMORY_LIMIT_BYTES:
        raise InputError(
            f"A scan of baseline {key}, with {times} times and {channels} channels, needs "
            f"{size / 2**30:.0f} GiB on one rank; the limit is {MEMORY_LIMIT_BYTES // 2**30} GiB. "
            "Narrow data.freq_MHz or data.lst_hours."
        )


def _conclude(results: dict[Key, Search], job: Job) -> None:
    if all(result.obstacle for result in results.values()):
        key, result = next(iter(results.items()))
        raise InputError(f"No baseline could be searched. For {key}: {result.obstacle}.")
    results = judged_by_autos(results)
    antennas = name_antennas(results)
    catalog = next(iter(job.catalogs.values()))
    width_ns = job.config.eor.bin_width_ns or suggested_width_ns(
        catalog.layout(catalog.keys[0]).delay_ns
    )
    settings = settings_for(results, antennas, job.coupling)
    config = config_text(settings, results, width_ns)
    job.folder.save(config, results)
    lines = report_lines(results, antennas, config, job.coupling, settings.weigh_crosstalk)
    print("\n".join(lines), flush=True)
