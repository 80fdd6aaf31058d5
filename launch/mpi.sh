#!/bin/bash
# mpi.sh RANKS CAMPAIGN.toml OUTPUT.h5 [options of ensemble run]
# Rank 0 only coordinates, so ask for one more rank than you have cores. Run it again to resume.
exec mpirun -n "${1:?give the number of ranks}" ensemble run "${2:?give a campaign}" --output "${3:?give an output}" --resume "${@:4}"
