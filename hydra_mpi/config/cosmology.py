"""The cosmology that turns delays and band powers into k and P(k)."""

import inspect
import math
from typing import Any, Self

from pydantic import Field, model_validator

from hydra_mpi.config.base import Finite, Section

DEFAULT = "Planck18"


class CosmologySettings(Section):
    #: One of astropy's cosmologies (`Planck18`, `WMAP9`, ...) or of its classes
    #: (`FlatLambdaCDM`, `w0waCDM`, ...). `cosmology: WMAP9` is short for this key alone.
    name: str = DEFAULT
    #: The arguments of that class, or changes to that cosmology, in astropy's names and units,
    #: such as `{H0: 70, Om0: 0.3}`.
    parameters: dict[str, Finite | list[Finite]] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, values: Any) -> Any:
        return {"name": values} if isinstance(values, str) else values

    @model_validator(mode="after")
    def _exists(self) -> Self:
        # The default is known to be good, and astropy.cosmology is slow to import.
        if self.name != DEFAULT or self.parameters:
            self.build()
        return self

    def build(self) -> Any:
        """Return the astropy cosmology, or raise ValueError."""
        import numpy as np
        from astropy import cosmology

        if self.name in cosmology.available:
            named = getattr(cosmology, self.name)
            if not self.parameters:
                return named
            kind, make = type(named), named.clone
        else:
            classes = {
                name: value
                for name, value in vars(cosmology).items()
                if inspect.isclass(value)
                and issubclass(value, cosmology.FLRW)
                and not inspect.isabstract(value)
            }
            if self.name not in classes:
                raise ValueError(
                    f"astropy has no cosmology {self.name!r}. Name one of "
                    f"{', '.join(cosmology.available)}, or, with its parameters, one of "
                    f"{', '.join(sorted(classes))}"
                )
            kind = make = classes[self.name]

        given = ", ".join(f"{name}={value}" for name, value in self.parameters.items())
        try:
            built = make(**self.parameters, name=f"{self.name}({given})")
            with np.errstate(all="ignore"):
                rates = built.H(np.linspace(0, 200, 2001)).value
        except (TypeError, ValueError, ArithmeticError) as error:
            raise ValueError(
                f"{self.name} takes the parameters {', '.join(kind.parameters)}: {error}"
            ) from None
        if not all(0 < rate < math.inf for rate in rates):
            raise ValueError("these parameters give no expanding universe out to redshift 200")
        return built
