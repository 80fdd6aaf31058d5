#!/bin/bash
# sbatch slurm-mpi.sbatch CAMPAIGN.toml OUTPUT.h5 [options of ensemble run]
# Change the ranks and the time, and add your --partition and --account. Rank 0 only coordinates.
#SBATCH --ntasks=64
#SBATCH --time=24:00:00
#SBATCH --job-name=ensemble
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's MPI module and activate the Python environment here, unless both are active when you submit.
# Use srun --mpi=pmix (or pmi2) here, if your site prefers it to mpirun.
launcher=${ENSEMBLE_LAUNCHER:-mpirun -n $SLURM_NTASKS}

model_runs() { ensemble show "$1" --json 2>/dev/null | grep -o '"model_runs": [1-9][0-9]*'; }
before=$(model_runs "$2")

# The ranks save on a signal, which every launcher passes on. But mpirun may be a script that does not, as Intel's is.
# So it goes to the first program, from this one down, that has a handler for it; to a shell only if there is none.
# srun has no handler as such: it blocks the signal, and a thread waits for it.
pass_on() {
    local child caught status=1
    caught=$(((0$(awk '/^Sig(Cgt|Blk)/ { printf "|0x%s", $2 }' "/proc/$1/status")) >> ($(kill -l USR1) - 1) & 1))
    if ((!caught)) || [[ $(readlink "/proc/$1/exe") =~ /(ba|da|k|z|c|tc)?sh$ ]]; then
        for child in $(grep -ls "^PPid:[[:space:]]*$1\$" /proc/[0-9]*/status | cut -d/ -f3); do
            pass_on "$child" && status=0
        done
    fi
    ((status == 0)) || { ((caught)) && kill -USR1 "$1"; }
}

trap 'out_of_time=1; pass_on $! || kill $!' USR1
trap 'pass_on $! || kill $!' TERM # srun would turn SIGTERM into SIGKILL.
$launcher ensemble run "$1" --output "$2" --resume "${@:3}" &
run=$!
wait $run
status=$?
while kill -0 $run 2>/dev/null; do
    wait $run
    status=$?
done
if [ -n "${out_of_time:-}" ]; then
    after=$(model_runs "$2")
    if [ "$after" = "$before" ]; then
        echo "No model run was added to $2 in this job, so it is not requeued. Ask for more time." >&2
        exit 1
    fi
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
