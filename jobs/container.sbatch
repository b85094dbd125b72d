#!/bin/bash
# Sample and gather in the Apptainer image. Slurm starts one container for each rank, and the
# image's Open MPI joins them through Slurm's PMIx, so the host needs no MPI of its own.
#
#     sbatch jobs/container.sbatch hydra-mpi.sif [spectrum] run.yaml [--set section.key=value ...]
#
# Edit: `apptainer run hydra-mpi.sif plan run.yaml` prints these lines for your data.
#SBATCH --job-name=hydra-mpi
#SBATCH --ntasks=64
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00
#
# The image has no squeue to ask for the time left.
#SBATCH --signal=USR1@180

# Edit: name the folders of data and output that are outside your home and the current folder.
# module load apptainer; export APPTAINER_BIND=/scratch,/project

# The image's PMIx differs from Slurm's: keep to the methods that every version has.
export PMIX_MCA_gds=hash PMIX_MCA_psec=native
# Ranks in separate user namespaces may not read each other's memory.
export OMPI_MCA_smsc=^cma

image=$1
shift
[[ $1 == spectrum ]] || set -- run "$@"
srun --kill-on-bad-exit --mpi=pmix apptainer run "$image" "$@"
