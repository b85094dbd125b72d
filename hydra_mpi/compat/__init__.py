"""The configs of other programs."""
