"""Mutual coupling, `V = (I + X) V₀ (I + X)†`, fitted to all of a night's baselines.

The model is that of Josaitis et al. 2022 (doi:10.1093/mnras/stac916), with a free response for
each pair of feeds. docs/coupling.md gives the method.
"""
