"""What the commands share: loading, progress, stopping, plans, status and resuming."""
