"""What the commands that run the solver share: flags, progress and saving."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from daskrecon.cli.options import PathOrUrl, stack
from daskrecon.cli.progress import long_stage, stage
from daskrecon.core.errors import InputError, MeshValueError, NotConvergedError

# The attributes that a solve or a chain writes of itself. `nbar` describes the counts too.
_OF_A_RESULT = """
    filter bias dtype tol smoothing beam converged convolutions history_convolutions
    history_gradient power power_amplitude cell_average prior_variance prior_share_raised seed
    samples warmup chains keep_every mixed acceptance divergences step_size effective_samples
    least_effective_samples r_hat warmup_convolutions nbar_estimated
""".split()  # noqa: SIM905

data_options = stack(
    click.option("--bias", type=float, metavar="B", help="A constant linear bias.  [default: 1]"),
    click.option("--bias-exponent", type=float, metavar="A", help="Tracers follow (1+δ)^A."),
    click.option(
        "--nbar",
        type=float,
        help="Mean count of a cell at completeness 1.  [default: the file's, or estimated]",
    ),
    click.option(
        "--dtype", type=click.Choice(["float32", "float64"]), default="float32", show_default=True
    ),
    click.option(
        "--bare-power", is_flag=True, help="Take P(k) itself as the prior, not cell averages."
    ),
)
model_options = stack(
    data_options,
    click.option(
        "--checkpoint",
        type=PathOrUrl(file_okay=False),
        metavar="DIR",
        help="Keep the state here as the run goes; the same command resumes from it.",
    ),
)


def local_bias(bias: float | None, exponent: float | None) -> Any:
    """What `--bias` or `--bias-exponent` asks for, as the `bias` argument."""
    from daskrecon.models.bias import PowerLawBias, split_bias

    if bias is not None and exponent is not None:
        raise InputError("give --bias or --bias-exponent, not both")
    split_bias(bias)
    return bias if exponent is None else PowerLawBias(exponent)


def inherited_attrs(meshes: Any) -> dict[str, Any]:
    """The attributes of an input that still hold for a result: not those of an earlier solve."""
    earlier = _OF_A_RESULT if "filter" in meshes.attrs else ()
    return {name: value for name, value in meshes.attrs.items() if name not in earlier}


def known_nbar(meshes: Any, given: float | None) -> float | None:
    """`--nbar`, or else the file's. Not an earlier run's estimate, which depends on its bias."""
    from daskrecon.io.attributes import stored_nbar

    if given is not None or meshes.attrs.get("nbar_estimated"):
        return given
    return stored_nbar(meshes)


@contextmanager
def naming(source: str) -> Iterator[None]:
    """Name the input file in a complaint about its cells."""
    try:
        yield
    except MeshValueError as error:
        raise InputError(f"{source}: {error}") from None


@contextmanager
def solve_progress(title: str, tol: float = 1e-4) -> Iterator[Callable[[Any], None]]:
    """Yield a `progress` callback that moves a bar, and in a long solve prints a line at times."""
    with long_stage(title) as report:

        def progress(step: Any) -> None:
            note = f"{step.convolutions} convolutions, gradient {step.gradient:.1e}"
            report(math.log(min(max(step.gradient, tol), 1.0)) / math.log(tol), note)

        yield progress


def solve_and_save(
    solve: Callable[..., Any],
    options: dict[str, Any],
    output: Path,
    overwrite: bool,
    attrs: dict[str, Any],
) -> Any:
    """Save and return `solve(**options)`. A partial result is saved too, and its error raised."""
    failure = None
    with solve_progress("reconstructing", options["tol"]) as progress:
        try:
            result = solve(**options, progress=progress)
        except NotConvergedError as error:
            result, failure = error.result, error
    with stage("saving"):
        result.save(output, overwrite=overwrite, attrs=attrs)
    if failure is not None:
        raise NotConvergedError(f"{failure}. {output} holds the partial result, marked as such")
    return result
