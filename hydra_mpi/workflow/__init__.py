"""What the commands share: loading, progress, stopping, plans, status and resuming."""

#: Exit statuses. Bad input, which is 2, is an InputError.
DONE = 0
CHAINS_FAILED = 3
STOPPED = 75
