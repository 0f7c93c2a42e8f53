#!/bin/bash
#SBATCH --job-name=stdist-client
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=2-00:00:00
#
# Run the client and its scheduler as a small, long job, which submits the workers' jobs. With stdist on PATH:
#
#   sbatch cluster/slurm-many-nodes.sh cluster/slurm.yaml sst.zarr --mask sea -o filled.zarr
#
# If the walltime ends it, submit the same line again.

# The workers' jobs would inherit this job's sizes.
unset SLURM_CPUS_PER_TASK SLURM_TRES_PER_TASK SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU
exec stdist fill --cluster "$@"
