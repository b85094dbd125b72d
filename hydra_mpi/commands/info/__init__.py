"""`hydra-mpi info`: what visibility files hold, whether or not one run could take them all."""
