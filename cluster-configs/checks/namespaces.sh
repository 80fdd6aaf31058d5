#!/bin/bash
# Runs Dask across two network namespaces of its own. The workers' side cannot see the campaign's folder.
# It needs root, iproute2, and an active environment with Ensemble.
source "$(dirname "$0")/common.sh"
head=ensemble-head-$$ node=ensemble-node-$$
finish() { ip netns delete $head; ip netns delete $node; }
ip netns add $head
ip netns add $node
ip link add wire netns $head type veth peer name wire netns $node
for side in "$head 1" "$node 2"; do
    set -- $side
    ip -n "$1" address add "10.77.0.$2/24" dev wire
    ip -n "$1" link set wire up
    ip -n "$1" link set lo up
done

cd /
ip netns exec $head dask scheduler --host 10.77.0.1 --no-dashboard >"$scratch/scheduler.log" 2>&1 &
started+=($!)
ip netns exec $node sh -c "mount -t tmpfs none $scratch/case && exec dask worker tcp://10.77.0.1:8786 \
    --host 10.77.0.2 --nworkers 2 --nthreads 1 --no-dashboard" >"$scratch/worker.log" 2>&1 &
started+=($!)
cd "$scratch/case"
ip netns exec $head ensemble run campaign.toml --scheduler tcp://10.77.0.1:8786 --output remote.h5 >/dev/null
same remote.h5 dask "Dask across two namespaces, with no shared folder"
