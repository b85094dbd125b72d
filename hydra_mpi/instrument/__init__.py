"""Gains, reflections and coupling that baselines share."""
