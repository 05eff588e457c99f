# shellcheck shell=bash
# Sourced by the checks: a scratch folder with certificates, and a problem with its answer.
deploy=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
scratch=$(mktemp -d)
cd "$scratch" || exit
"$deploy/make-certificates.sh" tls

# usage: make_problem SIDE [options of `reconstruct`]
# Writes pk.txt, the galaxies of a SIDE³ mesh as counts.h5, and their solve on threads as threads.h5.
make_problem() {
    python - "$1" <<'PYTHON'
import shutil
import sys
import numpy as np
import daskrecon as dr

side, demo = int(sys.argv[1]), dr.demo_data()
shutil.copy(demo.power, "pk.txt")
field = dr.read_meshes(demo.field)
own = field.grid.shape[0]
# A smaller mesh is the demo's box in larger cells, and a larger one repeats that box.
matter, copies = dr.coarsen(field["counts"], max(own // side, 1)), max(side // own, 1)
grid = dr.Grid(side, np.multiply(field.grid.box, copies))
mock = dr.mock(np.tile(matter.compute(), [copies] * 3), grid, side**3 // 2, seed=1)
dr.write_meshes("counts.h5", grid, mock.arrays, mock.attrs)
PYTHON
    daskrecon reconstruct counts.h5 --power pk.txt -o threads.h5 "${@:2}" 2>threads.log
}

# Every array of a result must be within a thousandth of that on threads, in rms.
agrees_with_threads() {
    python - "$1" <<'PYTHON'
import sys
import numpy as np
import daskrecon as dr

ours, theirs = (dr.read_meshes(path) for path in (sys.argv[1], "threads.h5"))
gaps = [
    float(np.sqrt(np.mean((ours[name] - 1.0 * array) ** 2) / np.mean((1.0 * array) ** 2)))
    for name, array in theirs.arrays.items()
]
print(f"{sys.argv[1]}: {len(gaps)} arrays differ from those on threads by {max(gaps):.1e} at most")
sys.exit(not all(gap < 1e-3 for gap in gaps))
PYTHON
}

# usage: await SECONDS COMMAND...
await() {
    local deadline=$((SECONDS + $1))
    until "${@:2}" &>/dev/null; do
        if ((SECONDS > deadline)); then
            echo "gave up waiting for: ${*:2}" >&2
            return 1
        fi
        sleep 0.3
    done
}

has_state() { compgen -G "$1/step-*.zarr/zarr.json"; }

# The number of the latest state in a checkpoint.
latest_state() { has_state "$1" | sed -E 's/.*step-0*([0-9]+).*/\1/' | sort -n | tail -n 1; }

# usage: was_in_mid_solve CHECKPOINT STATE, once the solve has ended
# The last state is the answer, so a fault just before it would have met no work left to do.
was_in_mid_solve() {
    local last
    last=$(latest_state "$1")
    echo "$1: the fault came at state $2 of $last"
    ((last > $2 + 1))
}
