# Shared by the checks: a scratch folder, a small slow campaign, and its serial result to compare with.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
scratch=$(mktemp -d)
chmod 755 "$scratch"
mkdir "$scratch/case"
cd "$scratch/case"
started=()
finish() { :; }
trap 'finish; kill "${started[@]}" 2>/dev/null || true; wait; rm -rf "$scratch"' EXIT

echo 'import numpy as np; T = np.linspace(0, 6, 30)' >axis.py
cat >model.py <<'END'
import os, time
import numpy as np
from axis import T

def residuals(p):
    time.sleep(float(os.environ.get("NAP", 0)))
    return p[0] * np.sin(p[1] * T) - np.sin(3 * T) - 0.01 * np.cos(40 * T)
END
cat >campaign.toml <<'END'
seed = 1
model.residuals = "model.py:residuals"
parameters = { a = { low = 0, high = 3 }, w = { low = 0, high = 12 } }
stop = { evaluations = 3000, confidence = false }
END
ensemble run campaign.toml --backend serial --output serial.h5 >/dev/null

field() { python -c "import h5py, sys; print(h5py.File(sys.argv[1]).attrs[sys.argv[2]])" "$@"; }

same() { # FILE BACKEND WHAT
    python - "$@" <<'END'
import sys, h5py
with h5py.File("serial.h5") as a, h5py.File(sys.argv[1]) as b:
    assert b.attrs["backend"] == sys.argv[2], b.attrs["backend"]
    for name in "best/x", "minima/x", "legs/x", "legs/evaluations":
        assert a[name][()].tobytes() == b[name][()].tobytes(), name
print("ok:", sys.argv[3])
END
}

eventually() {
    for _ in $(seq 1200); do eval "$1" 2>/dev/null && return; sleep 0.25; done
    echo "gave up waiting for: $1" >&2
    tail -n 20 ./*.out "$scratch"/*.log >&2
    return 1
}
