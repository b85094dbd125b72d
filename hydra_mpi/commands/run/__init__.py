"""A run from end to end: tasks, resume, stopping, progress, the gather, `status` and `plan`."""
