"""The experiments of Kitaura, Jasche & Metcalf (2010), on any snapshot or mesh file of counts.

    python examples/paper_experiments.py [SNAPSHOT_OR_MESH] [--power FILE] [-o DIR]

Galaxies are drawn under three selections, gridded at three resolutions, and reconstructed with four
filters. DIR gets table.csv and the figures. Run it again to resume: finished fields are kept.
"""

import argparse
import csv
import json
import sys
from pathlib import Path

import dask
import numpy as np

import daskrecon as dr

# w = exp(−(r/r₀)²), with r₀ in units of the box. These give the paper's galaxy counts.
SELECTIONS = {"uniform": None, "soft": 0.45, "steep": 0.284}
COARSENINGS = (4, 2, 1)
# The slowest comes last.
FILTERS = ("inverse-weighting", "wiener", "lognormal", "gaussian")
SMOOTHINGS = (0, 5, 10)
GALAXIES_PER_VOLUME = 1_007_770 / 500**3


def parse_arguments():
    demo = dr.demo_data()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("input", nargs="?", default=demo.field, help="by default the bundled 128³ field")
    add("--power", default=demo.power, help="a P(k) table; by default Millennium's cosmology")
    add("--mesh", type=int, help="cells a side at the finest; by default 256, or the mesh file's")
    add("--box", type=float, help="in Mpc/h, for a catalogue that does not state it")
    add("--galaxies", type=float, help="before selection; by default the paper's density")
    add("--seed", type=int, default=1)
    add("--filters", nargs="+", choices=FILTERS, default=FILTERS, help="run only these for now")
    add("--scheduler", help="the address of a dask scheduler; by default threads")
    add("-o", "--output", type=Path, default=Path("paper-experiments"))
    return parser.parse_args()


def claim_directory(args):
    """Make the output directory, unless it holds fields made with other settings."""
    settings = {name: getattr(args, name) for name in ("mesh", "box", "galaxies", "seed")}
    settings |= {name: str(Path(getattr(args, name)).resolve()) for name in ("input", "power")}
    record = args.output / "settings.json"
    if (args.output / "fields/truth.h5").exists() and json.loads(record.read_text()) != settings:
        raise dr.InputError(f"{args.output} was made with {record.read_text()}; choose another -o")
    (args.output / "fields").mkdir(parents=True, exist_ok=True)
    record.write_text(json.dumps(settings))


def kept(path, make):
    """The mesh file at `path`, written from `make()` unless an earlier run left it there."""
    if not path.exists():
        meshes = make()
        dr.write_meshes(path, meshes.grid, meshes.arrays, meshes.attrs)
    return dr.read_meshes(path)


def coarser(meshes, factor):
    grid = dr.Grid(np.divide(meshes.grid.shape, factor), meshes.grid.box, meshes.grid.origin)
    arrays = {n: dr.coarsen(a, factor, mean=n != "counts") for n, a in meshes.arrays.items()}
    attrs = {"nbar": meshes.attrs["nbar"] * factor**3} if "nbar" in meshes.attrs else {}
    return dr.Meshes(grid, arrays, attrs)


def true_field(args):
    try:
        meshes = dr.read_meshes(args.input)
    except dr.InputError as not_a_mesh:
        try:
            catalog = dr.read_catalog(args.input, box=args.box)
        except dr.InputError as error:
            raise dr.InputError(f"as a mesh: {not_a_mesh}\nas a snapshot: {error}") from None
        if catalog.box is None:
            raise dr.InputError(f"{args.input} does not state its box; give --box") from None
        grid = dr.Grid(args.mesh or 256, catalog.box, catalog.origin or 0)
        meshes = dr.Meshes(grid, {"counts": dr.paint(catalog, grid)})
    if "completeness" in meshes and "delta" not in meshes:
        raise dr.InputError(f"{args.input} holds counts under a selection; give the matter field")
    side = meshes.grid.shape[0]
    cells = side if args.mesh is None else args.mesh
    if cells < 1 or side % cells or any(n % (4 * side // cells) for n in meshes.grid.shape):
        raise dr.InputError(f"--mesh must be a multiple of 4 that divides {meshes.grid.shape}")
    density = meshes["delta"] + 1 if "delta" in meshes else meshes["counts"]
    return coarser(dr.Meshes(meshes.grid, {"counts": density}), side // cells)


def reconstruct(path, galaxies, power, name):
    if not path.exists():
        known = {"completeness": galaxies.arrays.get("completeness"), "filter": name}
        try:
            result = dr.reconstruct(
                galaxies["counts"], galaxies.grid, power, nbar=galaxies.attrs["nbar"], **known
            )
        except dr.NotConvergedError as error:
            print(f"{path.stem}: {error}", file=sys.stderr)
            result = error.result
        result.save(path)
    return dr.read_meshes(path)


def statistics(delta, truth, grid):
    """The figures that the paper's claims turn on."""
    scores = dr.compare(delta, truth)
    void, peak = truth < -0.6, truth >= truth.max() / 2
    lazy = {
        "highest": delta.max(),
        "lowest": delta.min(),
        "mean_in_peaks": (delta * peak).sum() / peak.sum(),
        "mean_in_voids": (delta * void).sum() / np.maximum(void.sum(), 1),
        "share_in_voids": (delta < -0.6).mean(),
        "share_negative": (delta < -1 - 1e-6).mean(),
    }
    row = {"r": scores.r, "d_euc": scores.d_euc} | dask.compute(lazy)[0]
    for radius in SMOOTHINGS:
        found = dr.density_histogram(dr.smooth(delta, grid, radius) if radius else delta)
        row |= {f"skewness_{radius}": found.skewness, f"kurtosis_{radius}": found.kurtosis}
        if not radius:
            fullest = found.counts.argmax()
            row["fullest_bin"] = np.expm1(found.edges[fullest : fullest + 2].mean())
            row["share_in_fullest_bin"] = found.counts[fullest] / grid.size
    return {name: float(f"{value:.4g}") for name, value in row.items()}


def write_table(path, truth, fields):
    rows = []
    for factor in reversed(COARSENINGS):
        matter = coarser(truth, factor)
        true = (matter["counts"] / matter["counts"].mean() - 1).astype("float32").persist()
        here = {("", "truth"): dr.Meshes(matter.grid, {"delta": true})}
        here |= {(where, name): field for (where, f, name), field in fields.items() if f == factor}
        for (selection, name), field in here.items():
            row = {"mesh": matter.grid.shape[0], "selection": selection, "filter": name}
            row |= {key: field.attrs.get(key, "") for key in ("converged", "convolutions")}
            rows.append(row | statistics(field["delta"].persist(), true, matter.grid))
            print("{mesh:5} {selection:8} {filter:18} r {r:<8} D_Euc {d_euc}".format(**rows[-1]))
    with path.open("w", newline="") as file:
        table = csv.DictWriter(file, list(rows[0]))
        table.writeheader()
        table.writerows(rows)


def draw_figures(folder, truth, mocks, fields):
    def draw(name, shown, kind, **options):
        if shown:
            dr.plot(shown, kind, **options).savefig(folder / f"{name}.png", bbox_inches="tight")

    def label(name, field):
        return name if field.attrs["converged"] else f"{name} (not converged)"

    draw("selection", mocks, "selection")
    for selection in SELECTIONS:
        here = {key[1:]: field for key, field in fields.items() if key[0] == selection}
        finest = {label(name, field): field for (f, name), field in here.items() if f == 1}
        for kind in ("slices", "cell-to-cell", "spectra", "scores"):
            draw(f"{kind}_{selection}", finest, kind, truth=truth)
        draw(f"histograms_{selection}", finest, "histograms", truth=truth, smoothing=SMOOTHINGS)
        lognormal = {
            label(f"lognormal, {field.grid.shape[0]} cells a side", field): field
            for (_, name), field in here.items()
            if name == "lognormal"
        }
        draw(f"resolutions_{selection}", lognormal, "cell-to-cell", truth=truth)


def main(args):
    folder = args.output / "fields"
    claim_directory(args)
    power = dr.read_power(args.power)
    truth = kept(folder / "truth.h5", lambda: true_field(args))
    grid = truth.grid
    galaxies = args.galaxies or GALAXIES_PER_VOLUME * np.prod(grid.box)

    mocks, fields = {}, {}
    for selection, scale in SELECTIONS.items():
        options = {"seed": args.seed, "radial_scale": scale and scale * min(grid.box)}
        mocks[selection] = kept(
            folder / f"{selection}.h5",
            lambda options=options: dr.mock(truth["counts"], grid, galaxies, **options),
        )
    for name in FILTERS:
        for factor in COARSENINGS:
            for selection, mock in mocks.items():
                path = folder / f"{selection}_{grid.shape[0] // factor}_{name}.h5"
                if name in args.filters or path.exists():
                    print(f"{path.stem}{' (kept)' * path.exists()}", file=sys.stderr)
                    field = reconstruct(path, coarser(mock, factor), power, name)
                    fields[selection, factor, name] = field

    write_table(args.output / "table.csv", truth, fields)
    draw_figures(args.output, truth, mocks, fields)
    if stalled := [field.source for field in fields.values() if not field.attrs["converged"]]:
        print(f"not converged: {', '.join(stalled)}", file=sys.stderr)
        sys.exit(3)


if __name__ == "__main__":
    arguments = parse_arguments()
    if arguments.scheduler:
        from distributed import Client

        client = Client(arguments.scheduler)
    try:
        main(arguments)
    except dr.InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
