"""Judging a result. Writing one does not judge it."""
