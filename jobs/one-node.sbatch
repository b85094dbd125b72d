#!/bin/bash
# Sample and gather on one node. Submit it again to go on from where it stopped.
#
#     sbatch jobs/one-node.sbatch run.yaml [--set section.key=value ...]
#
# Edit: `hydra-mpi plan run.yaml` prints these lines for your data.
#SBATCH --job-name=hydra-mpi
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00

# Edit: load what hydra-mpi was installed with, and name the plugin that starts that MPI.
# module load openmpi; source ~/venvs/hydra-mpi/bin/activate
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix} # pmi2 for MPICH; see `srun --mpi=list`

srun --kill-on-bad-exit hydra-mpi run "$@"
