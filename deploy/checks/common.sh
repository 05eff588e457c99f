# shellcheck shell=bash
# Sourced by the checks: a scratch folder with certificates, a small problem and its answer.
deploy=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
scratch=$(mktemp -d)
cd "$scratch" || exit
"$deploy/make-certificates.sh" tls
python - <<'PYTHON'
import shutil
import daskrecon as dr

demo = dr.demo_data()
shutil.copy(demo.power, "pk.txt")
field = dr.read_meshes(demo.field)
grid = dr.Grid(16, field.grid.box)
mock = dr.mock(dr.coarsen(field["counts"], 8), grid, 4000, seed=1)
dr.write_meshes("counts.h5", grid, mock.arrays, mock.attrs)
power = dr.read_power("pk.txt")
dr.reconstruct(mock["counts"], grid, power, nbar=mock.attrs["nbar"]).save("threads.h5")
PYTHON

agrees_with_threads() {
    python - "$1" <<'PYTHON'
import sys
import daskrecon as dr

ours, theirs = (dr.read_meshes(path)["delta"] for path in (sys.argv[1], "threads.h5"))
difference = float(abs(ours - theirs).max())
print(f"{sys.argv[1]} differs from the solve on threads by at most {difference:.1e}")
sys.exit(not difference < 1e-3)
PYTHON
}
