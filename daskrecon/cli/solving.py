"""What the commands that run the solver share: flags, progress and saving."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import daskrecon as dr
from daskrecon.cli.input_flags import Inputs, load_meshes, load_tracers
from daskrecon.cli.options import (
    Decorator,
    FlagGroup,
    Heading,
    PathOrUrl,
    choice_option,
    flag,
    grouped,
    stack,
    under,
)
from daskrecon.cli.outputs import check_output_room
from daskrecon.cli.power_flags import SpectrumFlags, power_options
from daskrecon.cli.progress import stage
from daskrecon.core.errors import InputError, NotConvergedError, positive
from daskrecon.engine.methods import Method
from daskrecon.io.locations.paths import locate

if TYPE_CHECKING:
    from daskrecon.solvers.newton import Step


@dataclass(frozen=True)
class BiasFlags(FlagGroup):
    """A bias that acts cell by cell."""

    bias: float | None = flag("A constant linear bias.  [default: 1]", float, "B")
    bias_exponent: tuple[str, ...] | None = flag(
        "Tracers follow (1+δ)^A. Give auto to measure A, a number such as a published large-scale "
        "bias, or a table of z and bias; for several tracers, one each between commas.",
        metavar="auto|A|FILE",
        multiple=True,
        callback=lambda _context, _flag, words: words or None,
    )

    def read(self, several_tracers: bool = False) -> Any:
        """The `bias` argument, checked, with any table read. It is a list for several tracers."""
        if len(self.given) > 1:
            raise InputError(f"give {self.given[0]} or {self.given[1]}, not both")
        if self.bias_exponent is None:
            return None if self.bias is None else positive(self.bias, "the bias")
        # For one tracer the last counts, as with any other flag that is repeated.
        words = self.bias_exponent if several_tracers else self.bias_exponent[-1:]
        biases = [_exponent(part) for word in words for part in _parts(word)]
        return biases if biases[1:] else biases[0]


def _parts(word: str) -> list[str]:
    """A file's name may hold commas."""
    return [word] if "," in word and locate(word).is_file() else word.split(",")


def _exponent(word: str) -> Any:
    from daskrecon.assumptions.bias import as_bias

    if not word.strip():
        raise InputError("--bias-exponent has an empty entry; give auto, a number or a table")
    try:
        number = float(word)
    except ValueError:
        return as_bias("auto" if word.strip().lower() == "auto" else word.strip())
    return dr.PowerLawBias(number)


@dataclass(frozen=True)
class AnyBiasFlags(BiasFlags):
    """Those, or a bias that depends on scale."""

    bias_table: str | None = flag("A bias b(k): columns k in h/Mpc, and b.", metavar="FILE")
    tracer_power: str | None = flag("The tracers' P(k), for b(k) = √(P_g/P).", metavar="FILE")

    def read(self, several_tracers: bool = False) -> Any:
        from daskrecon.assumptions.bias import TracerPower
        from daskrecon.io.inputs.curves import read_bias
        from daskrecon.io.inputs.power_reading import PowerOptionError

        local = super().read(several_tracers)
        if self.bias_table is not None:
            source = str(locate(self.bias_table))
            return dr.ScaleDependentBias(*read_bias(self.bias_table), source=source)
        if self.tracer_power is None:
            return local
        try:
            return TracerPower(dr.read_power(self.tracer_power))
        except PowerOptionError as error:
            raise InputError(
                f"{error}. But the --power-… flags do not reach --tracer-power, so save its table "
                "as two columns, k in h/Mpc and P in (Mpc/h)³"
            ) from None


dtype_option = choice_option("--dtype", ["float32", "float64"], "The precision of the meshes.")
tiles_option = choice_option(
    "--tiles",
    ["auto", "on", "off"],
    "Solve chunk by chunk first, which spares a cluster nearly all global transforms.",
)
tol_option = click.option(
    "--tol",
    type=float,
    default=1e-4,
    show_default=True,
    help="Stop a solve when the gradient is this share of the first.",
)
estimate_option = choice_option(
    "--estimate",
    ["mode", "mean"],
    "The most probable field, or the posterior mean with each cell's errors.",
)
light_cone_option = click.option(
    "--light-cone", is_flag=True, help="A deep survey: let growth and flows change with distance."
)
checkpoint_option = click.option(
    "--checkpoint",
    type=PathOrUrl(file_okay=False),
    metavar="DIR",
    help="Keep the state here as the run goes; the same command resumes from it.",
)


def model_options(bias_flags: type[BiasFlags] = BiasFlags) -> Decorator:
    """The model's flags, after `input_options`: `problem`, `nbar`, `cell_average` and `dtype`."""
    return stack(
        under(Heading.POWER, power_options),
        under(
            Heading.MODEL,
            grouped("bias_flags", bias_flags),
            click.option(
                "--nbar",
                type=float,
                help="Mean count of a cell at completeness 1.  [default: the file's, or estimated]",
            ),
            click.option(
                "--bare-power",
                "cell_average",
                is_flag=True,
                callback=lambda _context, _flag, bare: not bare,
                help="Take P(k) itself as the prior, not cell averages.",
            ),
        ),
        under(Heading.SOLVER, dtype_option),
        Problem.gathered("problem"),
    )


@dataclass(frozen=True)
class Problem(FlagGroup):
    """The flags that name the data, their P(k) and their bias."""

    inputs: Inputs
    spectrum: SpectrumFlags
    bias_flags: BiasFlags

    @cached_property
    def bias(self) -> Any:
        """The bias as it was given, with any table read."""
        return self.bias_flags.read(self.inputs.are_tracers)

    def load(
        self, options: dict[str, Any], method: Method | None, has_prior: bool = True
    ) -> tuple[Any, dict[str, Any]]:
        """The data, and the arguments `power` and `bias` for them.

        Several mesh files come as a list. A catalogue whose mesh is too large to solve by `method`
        is refused before it is painted.
        """
        from daskrecon.assumptions.bias import AUTO, TracerPower, settled_bias
        from daskrecon.assumptions.power import CambPower
        from daskrecon.engine.planning import check_cells

        bias, chunks = self.bias, options["chunks"]
        power = self.spectrum.read(required=has_prior or bias == AUTO)
        if self.inputs.are_tracers:
            tracers = load_tracers(self.inputs, chunks)
            check_output_room(sum(one.grid.size for one in tracers))
            return tracers, {"power": power, "bias": bias}
        if isinstance(bias, list):
            raise InputError(
                f"--bias-exponent has {len(bias)} values, but there is one tracer; give it one "
                "value. Several tracers are several mesh files, each from `daskrecon grid`"
            )
        flows = {name: options[name] for name in ("checkpoint", "light_cone") if name in options}
        sizes = {"dtype": options["dtype"], "split": chunks, "tiles": options.get("tiles", "off")}
        check = None if method is None else partial(check_cells, method=method, **sizes)
        meshes = load_meshes(self.inputs, chunks, check, bias=bias, power=power, **flows)
        check_output_room(meshes.grid.size)
        if isinstance(power, CambPower):
            with stage("running CAMB"):
                power = power.for_data(meshes.attrs)
        if isinstance(bias, TracerPower):
            bias = settled_bias(bias, meshes, power)
        return meshes, {"power": power, "bias": bias}


@contextmanager
def solve_progress(title: str, tol: float = 1e-4) -> Iterator[Callable[["Step"], None]]:
    """Yield a `progress` callback that moves a bar, and in a long solve prints a line at times."""
    with stage(title, follow_tasks=False) as report:

        def progress(step: "Step") -> None:
            note = f"{step.convolutions} convolutions, gradient {step.gradient:.1e}"
            report(math.log(min(max(step.gradient, tol), 1.0)) / math.log(tol), note)

        yield progress


def solve_and_save(
    solve: Callable[..., "dr.Reconstruction"],
    options: dict[str, Any],
    output: Path,
    overwrite: bool,
) -> "dr.Reconstruction":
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
