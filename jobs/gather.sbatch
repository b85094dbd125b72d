#!/bin/bash
# Gather in a small job of its own, so that a large one gives its nodes back sooner.
# After a job that stopped early or failed, it gathers what there is and says what is missing.
#
#     job=$(sbatch --parsable jobs/many-nodes.sbatch run.yaml -o RUN --no-gather)
#     sbatch --dependency=afterany:$job jobs/gather.sbatch RUN
#
# Edit: the ranks share the diagnostics, and the first writes the file.
#SBATCH --job-name=hydra-mpi-gather
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=1G
#SBATCH --time=02:00:00

# Edit: load what hydra-mpi was installed with, and name the plugin that starts that MPI.
# module load openmpi; source ~/venvs/hydra-mpi/bin/activate
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix} # pmi2 for MPICH; see `srun --mpi=list`

srun --kill-on-bad-exit hydra-mpi gather "$@"
