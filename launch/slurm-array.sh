#!/bin/bash
# slurm-array.sh CAMPAIGN.toml OUTPUT.h5 STARTS SHARDS [options of sbatch, such as --partition=long]
# Checks the campaign, then submits a job array with a shard in each task, and a job that merges them afterwards.
: "${4:?give a campaign, an output, the number of starts and that of shards}"
ensemble check "$1"
[ $? -ne 2 ] || exit 2
configs=$(dirname "$0")/../cluster-configs
job=$(sbatch --parsable --array="1-$4" "${@:5}" "$configs/slurm-array.sbatch" "${@:1:4}") || exit
echo "Submitted the array $job"
exec sbatch --dependency="afterany:${job%%;*}" "${@:5}" "$configs/slurm-merge.sbatch" "$2"
