"""The stores that this h5py can make."""

import h5py

STORES = ["shards", "mpio"] if h5py.get_config().mpi else ["shards"]
