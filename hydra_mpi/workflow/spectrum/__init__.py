"""The two stages of the array's spectrum, in memory or over ranks and a folder."""
