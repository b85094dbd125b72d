"""Whole analyses in one command: the demo, and the cases of the paper."""
