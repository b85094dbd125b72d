"""A run from end to end: tasks, resume, stopping, progress, the gather, `status` and `plan`."""

#: Exit statuses. Bad input, which is 2, is an InputError.
DONE = 0
CHAINS_FAILED = 3
STOPPED = 75
