"""The whole array's spectrum, and its file."""
