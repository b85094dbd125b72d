"""The noise of every sample, given or measured."""
