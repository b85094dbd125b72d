"""The errors that users are meant to read."""


class InputError(ValueError):
    """Bad input. The message names the file or key, the cause and the fix."""


class UnusableBaseline(InputError):
    """One baseline has nothing to sample. A run skips it, with this message as the reason."""


def list_some(clauses: list[str], most: int = 3) -> str:
    """Join the first few, and count the rest."""
    more = f"; and {len(clauses) - most:,} more" if len(clauses) > most else ""
    return "; ".join(clauses[:most]) + more
