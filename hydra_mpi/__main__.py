"""`python -m hydra_mpi` is the `hydra-mpi` command."""

from hydra_mpi.cli import main

if __name__ == "__main__":
    main()
