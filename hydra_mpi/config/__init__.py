"""Typed, validated settings."""

from hydra_mpi.config.settings import Config

__all__ = ["Config"]
