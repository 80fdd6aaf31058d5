#!/bin/bash
# sbatch --dependency=afterany:JOB slurm-merge.sbatch OUTPUT.h5
# Pools the shards of slurm-array.sbatch, however they have ended, and names any that are missing or unfinished.
#SBATCH --ntasks=1
#SBATCH --time=0:30:00
#SBATCH --mem=2G
#SBATCH --job-name=ensemble-merge

# Activate the Python environment here, unless it is active when you submit.
set -eu
runs=("${1%.h5}"-shards/*.h5)
[ ! -e "$1" ] || runs+=("$1") # It may have been extended since, and a start that is in two files counts once.
exec ensemble merge "${runs[@]}" --output "$1" --overwrite
