#!/bin/bash
# Runs the shipped Slurm files on a one-node Slurm of its own, inside a private network namespace. Slurm's shortest time
# limit is a minute, so this takes about seven.
# It needs root, Debian's slurm-wlm, munge and iproute2, and an active environment with Ensemble's mpich and jobqueue extras.
if [ -z "${INSIDE:-}" ]; then
    INSIDE=1 exec unshare --net bash "$0"
fi
ip link set lo up
ip address add 127.0.0.2/8 dev lo 2>/dev/null # Slurm's name look-ups want an address besides 127.0.0.1.
source "$(dirname "$0")/common.sh"

export SLURM_CONF=$scratch/slurm.conf
cat >"$SLURM_CONF" <<END
ClusterName=check
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$scratch/munge.socket,cred_expire=5
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
SchedulerParameters=sched_interval=2,batch_sched_delay=0
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
END
mkdir "$scratch/state" "$scratch/spool"
mungekey --create --keyfile="$scratch/munge.key"
munged --foreground --force --key-file="$scratch/munge.key" --socket="$scratch/munge.socket" \
    --pid-file="$scratch/munge.pid" --seed-file="$scratch/munge.seed" >"$scratch/munge.log" 2>&1 &
started+=($!)
eventually "[ -S $scratch/munge.socket ]"
for daemon in slurmctld slurmd; do
    $daemon -D >"$scratch/$daemon.log" 2>&1 &
    started+=($!)
done
finish() { scancel --user root || true; }
eventually "sinfo -h | grep -q idle"
drained='[ -z "$(squeue -h)" ]'
submit() { sbatch --parsable --ntasks=3 "$root/cluster-configs/slurm-mpi.sbatch" campaign.toml "$1"; }
under_way() { eventually "ensemble show $1 --json | grep -qE '\"evaluations\": [0-9]{3}'"; }

"$root/launch/slurm.sh" campaign.toml plain.h5 --ntasks=3 >/dev/null
eventually "$drained"
same plain.h5 mpi "the MPI batch script"

# A job array, of which one task is cancelled. The merge names it, and a second submission finishes and extends the run.
sed '/^stop/d' campaign.toml >census.toml
ensemble run census.toml --backend serial --starts 60 --output whole.h5 >/dev/null
NAP=0.05 "$root/launch/slurm-array.sh" census.toml array.h5 40 5 >array.out
array=$(grep -oP 'the array \K[0-9]+' array.out)
scancel "${array}_5"
eventually "$drained"
ensemble show array.h5 | grep -E "shard 5 is (missing|unfinished)" >/dev/null
"$root/launch/slurm-array.sh" census.toml array.h5 60 5 >/dev/null
eventually "$drained"
python - <<'END'
import ensemble as en
whole, merged = en.load("whole.h5"), en.load("array.h5")
assert merged.reason == "finished" and [m.hits for m in merged.minima] == [m.hits for m in whole.minima]
assert merged.starts["x"].tobytes() == whole.starts["x"].tobytes()
print("ok: a job array and its merge, with a cancelled task, submitted again with more starts")
END

job=$(NAP=0.01 submit cancelled.h5)
under_way cancelled.h5
scancel "$job"
eventually "$drained"
ensemble show cancelled.h5 --json | grep interrupted >/dev/null
ENSEMBLE_LAUNCHER="srun --mpi=pmi2" submit cancelled.h5 >/dev/null
eventually "$drained"
same cancelled.h5 mpi "a cancelled job, resumed under srun"

job=$(NAP=0.01 ENSEMBLE_LAUNCHER="srun --mpi=pmi2" submit requeued.h5)
under_way requeued.h5
scancel --batch --signal=USR1 "$job" # what Slurm sends before the time limit
eventually "scontrol show job $job | grep -q Restarts=1"
eventually "$drained"
grep -q Interrupted "slurm-$job.out"
same requeued.h5 mpi "a job under srun that is signalled, requeues itself and resumes"

sed -e 's/^jobs: 4/jobs: 2/; s/: 16/: 1/; s/32GB/2GB/; s/# interface: ib0/interface: lo/' "$root/cluster-configs/slurm.yaml" >queue.yaml
ensemble run campaign.toml --cluster queue.yaml --output queued.h5 >/dev/null
eventually "$drained"
same queued.h5 dask "--cluster"

# The jobs reach a real time limit, and the model has a pool of its own, leaks, and at first holds the interpreter's lock.
cat >awkward.py <<'END'
import ctypes, multiprocessing, os, time
import numpy as np
import model

kept = []

def residuals(p):
    if not os.path.exists("limit-reached"):
        kept.append(np.ones(1_000_000))
        ctypes.PyDLL(None).sleep(8) if len(kept) == 3 else time.sleep(0.3)
        with multiprocessing.Pool(1) as pool:
            return pool.apply(model.residuals, [p])
    return model.residuals(p)
END
sed 's/model.py/awkward.py/' campaign.toml >awkward.toml
sed 's/04:00:00/00:01:00/; s/2GB/500MB/' queue.yaml >brief.yaml
DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL=5s ensemble run awkward.toml --cluster brief.yaml --output brief.h5 >brief.out 2>&1 &
eventually "grep -q 'Submitting another' brief.out"
touch limit-reached
wait $!
eventually "$drained"
grep -q "DUE TO TIME LIMIT" slurm-*.out
grep -q "memory keeps growing" brief.out
same brief.h5 dask "--cluster, past its jobs' time limit, with a leak, a pool and a held lock"

# script(1) gives srun a terminal.
for mpi in none pmi2; do
    typed="ensemble run campaign.toml --output shell-$mpi.h5 --backend serial; exit"
    echo "$typed" | script -qec "srun -n 3 --mpi=$mpi --pty bash --norc" /dev/null >shell.out || true
    same "shell-$mpi.h5" serial "a command typed in the shell of srun --pty, with --mpi=$mpi"
done
