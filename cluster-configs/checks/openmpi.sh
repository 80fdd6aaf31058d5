#!/bin/bash
# Runs under Debian's Open MPI (openmpi-bin). It needs an active environment with Ensemble's mpich extra.
source "$(dirname "$0")/common.sh"
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_btl=self,vader OMPI_MCA_oob_tcp_if_include=lo
mpirun=(/usr/bin/mpirun.openmpi --oversubscribe -n 3)

if "${mpirun[@]}" ensemble run campaign.toml 2>mixed.out; then exit 1; fi
grep -q "believes that it is alone" mixed.out
echo "ok: Open MPI's launcher with MPICH's library is explained"

export MPI4PY_LIBMPI=libmpi.so.40
"${mpirun[@]}" ensemble run campaign.toml --output plain.h5 --timeout 60 >/dev/null
same plain.h5 mpi "Open MPI, with the model in a child process"

NAP=0.01 "${mpirun[@]}" ensemble run campaign.toml --output stopped.h5 >stopped.out 2>&1 &
eventually "ensemble show stopped.h5 --json | grep -qE '\"evaluations\": [0-9]{3}'"
kill -TERM $!
wait $! || true
[ "$(field stopped.h5 reason)" = interrupted ]
"${mpirun[@]}" ensemble run campaign.toml --output stopped.h5 --resume >/dev/null
same stopped.h5 mpi "Open MPI, stopped by SIGTERM and resumed"
