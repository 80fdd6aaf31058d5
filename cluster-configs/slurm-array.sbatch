#!/bin/bash
# sbatch --array=1-SHARDS slurm-array.sbatch CAMPAIGN.toml OUTPUT.h5 STARTS SHARDS [options of ensemble run]
# Each task runs one shard of a multistart, into the folder OUTPUT-shards. It needs no MPI. slurm-merge.sbatch pools
# them, and launch/slurm-array.sh submits both. Submit it again to finish what was cut short, or with more STARTS.
# Change the time, and add your --partition and --account.
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --time=24:00:00
#SBATCH --job-name=ensemble
#SBATCH --requeue
#SBATCH --open-mode=append

# Activate the Python environment here, unless it is active when you submit.
set -eu
shard=${SLURM_ARRAY_TASK_ID:?submit this with --array}
folder=${2%.h5}-shards
mkdir -p "$folder"
exec ensemble run "$1" --starts "$3" --shard "$shard/$4" --output "$folder/$shard.h5" --resume "${@:5}"
