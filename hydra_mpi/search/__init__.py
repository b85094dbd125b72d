"""Finding reflections and cross-talk in the data: on one baseline, and over the array."""
