#!/bin/bash
# A job array with no scheduler process: each element does its share, into one store.
#
#   sbatch slurm_array.sbatch        from this folder; again to resume, or with a larger N to extend
#   mcdist status runs/bridge        at any time
#
#SBATCH --job-name=bridge
#SBATCH --array=0-3
#SBATCH --cpus-per-task=2
#SBATCH --mem=1G
#SBATCH --time=04:00:00

# mcdist uses the cores that Slurm gave it, and stops shortly before the time limit with status 75.
# With exec it is the process that Slurm signals.
exec mcdist run bridge.py -n "${N:-1e10}" --seed 1 --shard auto --store runs/bridge
