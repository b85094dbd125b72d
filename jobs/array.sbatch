#!/bin/bash
# One run as many small jobs, which a busy queue starts sooner than a large one. Each samples a
# share of the baselines into the same directory. Submit it again to go on, and gather at the end.
#
#     job=$(sbatch --parsable jobs/array.sbatch run.yaml -o RUN)
#     sbatch --dependency=afterany:$job jobs/gather.sbatch RUN
#
# `sbatch --array=3 ...` redoes one part. If the first array had another size than the one below,
# give that too: `HYDRA_MPI_PARTS=20 sbatch --array=3 ...`.
#
# Edit: the number of parts, counted from 1, and the resources of each.
#SBATCH --job-name=hydra-mpi
#SBATCH --array=1-8
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00

# Edit: load what hydra-mpi was installed with, and name the plugin that starts that MPI.
# module load openmpi; source ~/venvs/hydra-mpi/bin/activate
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix} # pmi2 for MPICH; see `srun --mpi=list`

# A whole array, from 1 up, sets the number of parts. Any other redoes parts of the one above.
parts=$(sed -n 's/^#SBATCH --array=1-\([0-9]*\).*/\1/p' "$0")
if ((SLURM_ARRAY_TASK_COUNT > 1 && SLURM_ARRAY_TASK_COUNT == SLURM_ARRAY_TASK_MAX)); then
    parts=$SLURM_ARRAY_TASK_COUNT
fi

srun --kill-on-bad-exit hydra-mpi run "$@" --part "$SLURM_ARRAY_TASK_ID/${HYDRA_MPI_PARTS:-$parts}"
