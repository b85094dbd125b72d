"""One baseline's posterior, and the file that holds a run's."""
