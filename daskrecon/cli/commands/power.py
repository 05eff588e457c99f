"""`daskrecon power`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from daskrecon.cli.cluster_flags import cluster_options
from daskrecon.cli.input_flags import Cube, cube_options
from daskrecon.cli.options import PathOrUrl
from daskrecon.cli.outputs import output_options
from daskrecon.cli.progress import say, stage
from daskrecon.core.errors import InputError, naming, warn

if TYPE_CHECKING:
    import numpy as np

    from daskrecon.analysis.power import MeasuredPower

_UNIT = "[(Mpc/h)^3]"


@click.command("power")
@click.argument("mesh", type=PathOrUrl())
@click.argument("other", type=PathOrUrl(), required=False)
@click.option(
    "--bins",
    type=click.IntRange(1, 100_000),
    metavar="N",
    help="N equal bins up to the Nyquist wavenumber. By default they are one fundamental mode "
    "wide, widening to 5% of k.",
)
@click.option(
    "--scheme",
    type=click.Choice(["ngp", "cic", "tsc", "pcs", "none"]),
    help="Divide out this window of MESH, in place of the one that its file names.",
)
@click.option(
    "--shot-noise",
    type=float,
    metavar="P",
    help="Subtract this from the spectrum of MESH, in (Mpc/h)³, in place of volume/particles.",
)
@click.option(
    "--dealias",
    is_flag=True,
    help="Also remove the power folded in from past the Nyquist wavenumber. Use it for a prior.",
)
@cube_options
@output_options("The table. By default it goes to stdout.", required=False)
@cluster_options
def command(
    mesh: Path,
    other: Path | None,
    bins: int | None,
    scheme: str | None,
    shot_noise: float | None,
    dealias: bool,
    cube: Cube,
    output: Path | None,
    overwrite: bool,
) -> None:
    """Measure P(k) of a mesh file, or the cross spectrum of two.

    Counts have their window divided out and their shot noise subtracted; a `delta` is taken as it
    is, in a survey's observed cells. The table of an auto spectrum can be given to --power.
    """
    from daskrecon.analysis.fields import field_name
    from daskrecon.analysis.power import WINDOWED, is_windowed, power_of, tracers_of
    from daskrecon.io.locations.atomic import atomic_output, check_output
    from daskrecon.io.stores.mesh_files import check_spares_mesh

    if output:
        if output.suffix.lower() in (".h5", ".hdf5", ".zarr", ".fits"):
            raise InputError(f"{output}: the spectrum is a text table; name it as in pk.txt")
        check_output(output, overwrite)
        check_spares_mesh(output)
    files = cube.open(mesh, other) if other else cube.open(mesh)
    with stage("measuring P(k)"):
        tracers = tracers_of(files, scheme, shot_noise)
        notes = []
        for file, own in zip(files, tracers, strict=True):
            notes.append(
                f"{field_name(file)} of {file.source}: window {own.scheme or 'none'}, "
                f"shot noise {own.shot_noise:.6g}" + (", aliases removed" if dealias else "")
            )
            say(notes[-1])
        if any(map(is_windowed, files)):
            notes.append(WINDOWED)
        with naming(" and ".join(file.source for file in files)):
            found = power_of(tracers, files[0].grid, bins, dealias)
    table = _table(found, notes)
    if output:
        with atomic_output(output, overwrite) as temporary:
            temporary.write_text(table, encoding="utf-8", errors="replace")
        click.echo(f"{output}: {found.k.size} bins, k from {found.k[0]:.3g} to {found.k[-1]:.3g}")
    else:
        click.echo(table, nl=False)


def _table(found: "MeasuredPower", notes: list[str]) -> str:
    columns = {"k [h/Mpc]": found.k, f"P {_UNIT}": found.power, "modes": found.modes}
    if found.autos and found.correlation is not None:
        columns |= {f"auto{i} {_UNIT}": auto.power for i, auto in enumerate(found.autos, 1)}
        columns["correlation"] = found.correlation
        return _as_text(columns, ["Cross spectrum, measured by daskrecon", *notes])
    columns[f"noise {_UNIT}"] = found.shot_noise
    if below_noise := (found.power <= 0).sum():
        warn(f"{below_noise} of {found.k.size} bins have no power above the shot noise")
    return _as_text(columns, ["Auto spectrum, measured by daskrecon", *notes])


def _as_text(columns: dict[str, "np.ndarray"], notes: list[str]) -> str:
    """`#` notes, a `#` header and the rows."""
    widths = [max(len(name), 13) for name in columns]
    rows = [
        "  ".join(
            f"{value:{width}d}" if isinstance(value, int) else f"{value:{width}.6e}"
            for value, width in zip(row, widths, strict=True)
        )
        for row in zip(*(column.tolist() for column in columns.values()), strict=True)
    ]
    # A line break in a file's name must not end its comment.
    lines = [f"# {' '.join(note.splitlines())}" for note in notes]
    lines.append("# " + "  ".join(map(str.rjust, columns, widths)))
    return "\n".join([*lines, *(f"  {row}" for row in rows), ""])
