#!/bin/bash
#SBATCH --job-name=stdist
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --time=04:00:00
#
# Fill a cube on one node, with a worker for each core of the job. With stdist on PATH:
#
#   sbatch cluster/slurm-one-node.sh sst.zarr --mask sea -o filled.zarr
#
# If the walltime ends it, submit the same line again.
exec stdist fill "$@"
