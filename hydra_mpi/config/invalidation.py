"""What a change to each key invalidates. A key that is not listed here invalidates everything."""

from hydra_mpi.config.settings import Config

#: Keys, and whole sections, on which no stored draw of a run depends.
FREE_OF_DRAWS = (
    "cosmology",
    "spectrum",
    "output.dir",
    "output.store",
    "output.checkpoint_seconds",
    "sampler.target_ess",
    "sampler.target_rhat",
    "sampler.round_draws",
)
#: These choose the baselines. They may change in any way that drops no stored work.
SELECTION = ("data.files", "data.baselines", "data.length_m", "data.exclude_antennas", "data.pol")
#: So may these, which say how much a run samples.
EXTENT = ("sampler.chains", "sampler.draws")
#: No member's sums depend on these. They act after the sums are made, or they choose the members,
#: times and channels, which are themselves compared.
FREE_OF_SUMS = (
    *SELECTION,
    "data.lst_hours",
    "data.freq_MHz",
    "eor.prior",
    "eor.bounds",
    "eor.by_delay",
    "eor.bin_width_ns",
    "spectrum",
    "cosmology",
    "sampler",
    "output",
)
#: But they do depend on this key, and so on its section as a whole.
IN_SUMS = ("spectrum", "spectrum.wedge_buffer_ns")


def invalidates_draws(name: str, before: Config, after: Config) -> bool:
    """Whether a run's stored draws are those of another posterior, if this dotted key changes."""
    if _among(name, ("beam",)):
        # With no time kernel, it sets only the units.
        return not before.eor.time_model == after.eor.time_model == "independent"
    return not _among(name, FREE_OF_DRAWS + SELECTION + EXTENT)


def invalidates_sums(name: str) -> bool:
    """Whether a spectrum's stored sums are those of another model, if this dotted key changes."""
    return name in IN_SUMS or not _among(name, FREE_OF_SUMS)


def _among(name: str, listed: tuple[str, ...]) -> bool:
    return any(name == each or name.startswith(f"{each}.") for each in listed)
