#!/bin/bash
# A job that goes back into the queue each time it stops early, until the run is done.
# It suits short time limits and queues that pre-empt. `scancel` ends it for good.
#
#     sbatch jobs/requeue.sbatch run.yaml [--set section.key=value ...]
#
# Edit: the resources of one turn.
#SBATCH --job-name=hydra-mpi
#SBATCH --ntasks=64
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=USR1@180

# Edit: load what hydra-mpi was installed with, and name the plugin that starts that MPI.
# module load openmpi; source ~/venvs/hydra-mpi/bin/activate
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix} # pmi2 for MPICH; see `srun --mpi=list`
max_requeues=100

srun --kill-on-bad-exit hydra-mpi run "$@"
status=$?

# 75 means stopped early. Any other failure would only happen again.
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < max_requeues)); then
    echo "Stopped early: requeueing job $SLURM_JOB_ID."
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
