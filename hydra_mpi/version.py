"""The code version, recorded in every run."""

__version__ = "0.3.0"
