#!/bin/bash
#PBS -N stdist
#PBS -l select=1:ncpus=16:mem=64gb
#PBS -l walltime=04:00:00
#PBS -j oe
#PBS -V
#
# Fill a cube on one node, with a worker for each core of the job. With stdist on PATH:
#
#   qsub -v INPUT=sst.zarr,OUTPUT=filled.zarr cluster/pbs-one-node.sh
#
# PBS does not tell a job its memory: keep --memory below mem / ncpus.
# If the walltime ends it, submit the same line again.
cd "$PBS_O_WORKDIR" || exit
exec stdist fill "$INPUT" -o "$OUTPUT" --memory 3500MB
