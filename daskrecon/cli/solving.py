"""What the commands that run the solver share: flags, progress and saving."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskrecon.cli.headings import Heading, under
from daskrecon.cli.options import PathOrUrl
from daskrecon.cli.progress import long_stage, stage
from daskrecon.core.errors import InputError, NotConvergedError

if TYPE_CHECKING:
    from daskrecon.models.bias import Bias
    from daskrecon.reconstruction.result import Reconstruction
    from daskrecon.solvers.newton import Step

data_options = under(
    Heading.MODEL,
    click.option("--bias", type=float, metavar="B", help="A constant linear bias.  [default: 1]"),
    click.option("--bias-exponent", type=float, metavar="A", help="Tracers follow (1+δ)^A."),
    click.option(
        "--nbar",
        type=float,
        help="Mean count of a cell at completeness 1.  [default: the file's, or estimated]",
    ),
    under(
        Heading.SOLVER,
        click.option(
            "--dtype",
            type=click.Choice(["float32", "float64"]),
            default="float32",
            show_default=True,
            help="The precision of the meshes.",
        ),
    ),
    click.option(
        "--bare-power", is_flag=True, help="Take P(k) itself as the prior, not cell averages."
    ),
)
tiles_option = click.option(
    "--tiles",
    type=click.Choice(["auto", "on", "off"]),
    default="auto",
    show_default=True,
    help="Solve chunk by chunk first, which spares a cluster nearly all global transforms.",
)
model_options = under(
    Heading.SOLVER,
    data_options,
    click.option(
        "--checkpoint",
        type=PathOrUrl(file_okay=False),
        metavar="DIR",
        help="Keep the state here as the run goes; the same command resumes from it.",
    ),
)


def local_bias(bias: float | None, exponent: float | None) -> "Bias":
    """What `--bias` or `--bias-exponent` asks for, as the `bias` argument."""
    from daskrecon.models.bias import PowerLawBias, split_bias

    if bias is not None and exponent is not None:
        raise InputError("give --bias or --bias-exponent, not both")
    split_bias(bias)
    return bias if exponent is None else PowerLawBias(exponent)


@contextmanager
def solve_progress(title: str, tol: float = 1e-4) -> Iterator[Callable[["Step"], None]]:
    """Yield a `progress` callback that moves a bar, and in a long solve prints a line at times."""
    with long_stage(title) as report:

        def progress(step: "Step") -> None:
            note = f"{step.convolutions} convolutions, gradient {step.gradient:.1e}"
            report(math.log(min(max(step.gradient, tol), 1.0)) / math.log(tol), note)

        yield progress


def solve_and_save(
    solve: Callable[..., "Reconstruction"], options: dict[str, Any], output: Path, overwrite: bool
) -> "Reconstruction":
    """Save and return `solve(**options)`. A partial result is saved too, and its error raised."""
    failure = None
    with solve_progress("reconstructing", options["tol"]) as progress:
        try:
            result = solve(**options, progress=progress)
        except NotConvergedError as error:
            result, failure = error.result, error
    with stage("saving"):
        result.save(output, overwrite=overwrite)
    if failure is not None:
        raise NotConvergedError(f"{failure}. {output} holds the partial result, marked as such")
    return result
