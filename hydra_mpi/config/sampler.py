"""How the chains run."""

from typing import Any, Literal

from pydantic import Field, model_validator

from hydra_mpi.config.base import Finite, Location, Positive, Section, Several


class FixedSettings(Section):
    """What is held fixed: `true` for its best fit, or a value."""

    #: One number, or one for each delay or each bin, ascending.
    bandpower: Literal[True, False] | Several[Positive] = False
    #: `[real, imaginary]` for each mode.
    systematics: Literal[True, False] | list[tuple[Finite, Finite]] = False
    #: A .npz file with `eor` and `foregrounds`, each (time, channel).
    sky: Literal[True, False] | Location = False

    @property
    def names(self) -> list[str]:
        return [name for name, value in self if value is not False]


class SamplerSettings(Section):
    scheme: Literal["collapsed", "gibbs", "map"] = "collapsed"
    #: How `collapsed` does its algebra. The posterior is the same.
    solver: Literal["auto", "dense", "blocks"] = "auto"
    chains: int = Field(4, ge=1, le=1000)
    draws: int = Field(1000, ge=1, le=10_000_000)
    burn_in: int = Field(100, ge=0, le=10_000_000)
    seed: int | None = Field(None, ge=0, lt=2**63)
    fixed: FixedSettings = FixedSettings()
    #: A baseline stops early once it meets the targets that are set, tested every `round_draws`.
    target_ess: Positive | None = None
    target_rhat: float | None = Field(None, gt=1, allow_inf_nan=False)
    round_draws: int = Field(200, ge=10)

    @property
    def has_targets(self) -> bool:
        return self.target_ess is not None or self.target_rhat is not None

    def round_end(self, draws: int) -> int:
        """Return where the round of the given draw ends. Only targets make rounds."""
        step = self.round_draws if self.has_targets else self.draws
        return min(max(1, -(-draws // step)) * step, self.draws)

    @model_validator(mode="before")
    @classmethod
    def _map_is_one_point(cls, values: Any) -> Any:
        if isinstance(values, dict) and values.get("scheme") == "map":
            return {**values, "chains": 1, "draws": 1, "burn_in": 0}
        return values
