#!/bin/bash
# One spectrum for the whole array. The job goes back into the queue each time it stops early,
# until it is done. `scancel` ends it for good.
#
#     sbatch jobs/spectrum.sbatch limit.yaml [--set section.key=value ...]
#
# Edit: `hydra-mpi plan --spectrum limit.yaml` prints these lines for your data. The memory must be
# above spectrum.memory_GB.
#SBATCH --job-name=hydra-mpi
#SBATCH --ntasks=64
#SBATCH --mem-per-cpu=2500M
#SBATCH --time=12:00:00
#
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=USR1@180

# Edit: load what hydra-mpi was installed with, and name the plugin that starts that MPI.
# module load openmpi; source ~/venvs/hydra-mpi/bin/activate
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix} # pmi2 for MPICH; see `srun --mpi=list`
max_requeues=100

srun --kill-on-bad-exit hydra-mpi spectrum "$@"
status=$?

# 75 means stopped early. Any other failure would only happen again.
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < max_requeues)); then
    echo "Stopped early: requeueing job $SLURM_JOB_ID."
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
