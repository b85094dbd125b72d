#!/bin/bash
# Sample and gather on many nodes, which must all see the data and the output directory.
#
#     sbatch jobs/many-nodes.sbatch run.yaml [--set section.key=value ...]
#
# Edit: `hydra-mpi plan run.yaml` prints these lines for your data.
#SBATCH --job-name=hydra-mpi
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=64
#SBATCH --mem-per-cpu=1G
#SBATCH --time=12:00:00

# Edit: load what hydra-mpi was installed with, and name the plugin that starts that MPI.
# module load openmpi; source ~/venvs/hydra-mpi/bin/activate
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix} # pmi2 for MPICH; see `srun --mpi=list`

srun --kill-on-bad-exit hydra-mpi run "$@"
