#!/bin/bash
# slurm.sh CAMPAIGN.toml OUTPUT.h5 [options of sbatch, such as --ntasks=128 --time=8:00:00]
# Checks the campaign, then submits a job that requeues itself until the run is done.
ensemble check "${1:?give a campaign}"
[ $? -ne 2 ] || exit 2
exec sbatch "${@:3}" "$(dirname "$0")/../cluster-configs/slurm-mpi.sbatch" "$1" "${2:?give an output}"
