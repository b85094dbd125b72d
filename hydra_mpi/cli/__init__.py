"""The command line: arguments to one call each, and errors to an exit status."""
