"""Where each baseline's times and channels are in the files."""
