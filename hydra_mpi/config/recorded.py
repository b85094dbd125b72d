"""Settings as a stored result records them, so that a new key does not set it apart.

Results keep digests of their settings. Were a new key part of those at its default, every result
of an earlier release would pass for another analysis.
"""

from typing import Any

from pydantic import BaseModel

#: Stands for a later key that is at its default, or that an earlier release did not have.
DEFAULT = "default"
#: The keys that format version 2 recorded whatever their value, by section. Never add to these.
ORIGINAL = {
    "": "data noise foregrounds eor systematics beam cosmology sampler spectrum output",
    "data": "files baselines length_m exclude_antennas pol pol_convention freq_MHz lst_hours "
    "ignore_nsamples column flags flag_MHz flag_whole_channels",
    "noise": "variance covariance filtered added added_nsamples",
    "foregrounds": "basis modes buffer_ns prior_std prior_covariance",
    "eor": "prior bounds by_delay bin_width_ns time_model kernel",
    "eor.by_delay": "delay_ns delay_index prior bounds",
    "eor.kernel": "width_s fringe_rate_mHz segment_widths",
    "systematics": "modes reflections boxes crosstalk baselines find search prior_std",
    "systematics.reflections": "delay_ns width_ns antenna amplitude",
    "systematics.boxes": "delay_ns fringe_rate_mHz",
    "systematics.crosstalk": "delay_ns fringe_rate_mHz",
    "systematics.baselines": "modes reflections boxes crosstalk antennas pol",
    "systematics.search": "false_alarm max_detections",
    "beam": "type diameter_m fwhm_deg file",
    "cosmology": "name parameters",
    "sampler": "scheme solver chains draws burn_in seed fixed target_ess target_rhat round_draws",
    "sampler.fixed": "bandpower systematics sky",
    "spectrum": "k_edges delay_edges_ns redundancy_m exclude memory_GB",
    "output": "dir store checkpoint_seconds fields_every",
}


def is_original(name: str) -> bool:
    # A baseline's own lists hold the same entries as those that all baselines share.
    section, _, key = name.rpartition(".")
    section = section.replace("systematics.baselines.", "systematics.")
    return key in ORIGINAL.get(section, "").split()


def recorded(value: Any, name: str = "") -> Any:
    """Return what `model_dump` does, but for later keys that are at their default.

    Such a key is `DEFAULT` in a section, and absent from anything nested, which is digested whole.
    """
    if isinstance(value, list):
        return [recorded(entry, name) for entry in value]
    if not isinstance(value, BaseModel):
        return value
    values = {}
    for key, field in type(value).model_fields.items():
        inner, full = getattr(value, key), f"{name}.{key}".lstrip(".")
        if is_original(full) or inner != field.get_default(call_default_factory=True):
            values[key] = recorded(inner, full)
        elif "." not in name:
            values[key] = DEFAULT
    return values
