"""The keys of a hydra-pspec config."""

from pydantic import ConfigDict, Field

from hydra_mpi.config.base import Section, Several


class Arguments(Section):
    """The arguments of its `run-hydra-pspec.py`, with their defaults."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    file_paths: Several[str] = Field(default_factory=list)
    ant_str: str = "cross"
    freq_range: str | None = None
    sigcov0: str | None = None
    sigcov0_file: str | None = None
    fgmodes: str | None = None
    fgmodes_file: str | None = None
    Nfgmodes: int = Field(8, ge=0)
    flags: str | None = None
    flags_file: str | None = None
    noise: str | None = None
    noise_file: str | None = None
    noise_cov: str | None = None
    noise_cov_file: str | None = None
    nsamples: str | None = None
    nsamples_file: str | None = None
    n_ps_prior_bins: int = Field(3, ge=0)
    ps_prior_lo: float = Field(0.0, ge=0, allow_inf_nan=False)
    ps_prior_hi: float = Field(0.0, ge=0)
    map_estimate: bool = False
    Niter: int = Field(100, ge=1)
    seed: int | None = Field(None, ge=0)
    verbose: bool = False
    Nproc: int = 1
    out_dir: str = "./"
    dirname: str | None = None
    clobber: bool = False
    write_Niter: int = 100


def in_its_words(message: str, overrides: list[str]) -> str:
    """Name its key in a message about ours, unless the user set ours."""
    names = {
        "data.baselines": "ant_str",
        "data.freq_MHz": "freq_range",
        "data.flags": "flags",
        "noise.covariance": "noise_cov",
        "noise.added": "noise",
        "noise.added_nsamples": "nsamples",
    }
    for ours, its in names.items():
        if not any(text.startswith(ours) for text in overrides):
            message = message.replace(f"`{ours}`", f"`{its}`")
    return message
