#!/bin/bash
#PBS -N stdist-client
#PBS -l select=1:ncpus=2:mem=8gb
#PBS -l walltime=48:00:00
#PBS -j oe
#PBS -V
#
# Run the client and its scheduler as a small, long job, which submits the workers' jobs. With stdist on PATH:
#
#   qsub -v CONFIG=cluster/pbs.yaml,INPUT=sst.zarr,OUTPUT=filled.zarr cluster/pbs-many-nodes.sh
#
# If the walltime ends it, submit the same line again.
cd "$PBS_O_WORKDIR" || exit
exec stdist fill "$INPUT" -o "$OUTPUT" --cluster "$CONFIG"
