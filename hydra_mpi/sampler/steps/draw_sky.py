"""Draw the EoR and the foregrounds together, given `b` and `P`: the paper's Eqs. 8 and 13.

This is the joint Gaussian constrained realisation (GCR). With `A = Y† N⁻¹ Y` and unit normal `ω`,

    [ E⁻¹ + A    A G          ] [ e ]   [ Y† N⁻¹ d    + Y† N^-½ ω_n    + E^-½ ω_e ]
    [ G† A       F⁻¹ + G† A G ] [ a ] = [ G† Y† N⁻¹ d + G† Y† N^-½ ω_n + F^-½ ω_a ]

`Conditional.draw` eliminates `a` and factorises what is left, so it needs no iterative solver.
"""

from dataclasses import replace

from numpy.random import Generator

from hydra_mpi.model.model import Model
from hydra_mpi.sampler.state import State


def draw_sky(model: Model, state: State, rng: Generator) -> State:
    return replace(state, drawn=state.conditional.draw(rng))
