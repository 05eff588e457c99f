"""What a user should know of a most probable field that is right by its equation, yet misleads."""

import logging

import numpy as np

from daskrecon.core.errors import warn
from daskrecon.core.wording import for_caller
from daskrecon.engine.graph import Field, Node, each, evaluate, total
from daskrecon.engine.linalg import cellwise
from daskrecon.models.bias import LinearBias, Local
from daskrecon.models.priors import Link

# A cell is as good as unobserved below this share of the highest completeness.
_FAINT = 0.01
# The shares of the cells that are worth a word.
_MANY_UNOBSERVED, _MANY_NEGATIVE = 0.1, 0.01
# A mean δ that is worth a word.
_LIFTED = 0.1
_log = logging.getLogger(__name__)


def mention_the_mean(completeness: Field | float, link: Link, cells: int) -> None:
    """Log one line if the lognormal filter's mode sinks in much of the volume. Computes."""
    if not isinstance(completeness, Field):
        return
    highest = Node(max, list(each(np.max, completeness)))
    [faint] = evaluate(total(each(_count_faint, completeness, highest)))
    if faint > _MANY_UNOBSERVED * cells:
        _log.info(
            for_caller(
                "%.0f%% of the volume is all but unobserved, and there the most probable δ sinks "
                "towards %.2f; --estimate=mean tends to 0, and gives errors"
            ),
            100 * faint / cells,
            np.expm1(link.mean),
        )


def warn_of_negative_counts(x: Field, completeness: Field | float, link: Link, bias: Local) -> None:
    """Warn if a linear bias above 1 has many empty cells expect fewer than no tracers. Computes."""
    if not (isinstance(bias, LinearBias) and bias.b > 1):
        return
    sums = each(cellwise, _observed_sums, x, completeness, link, bias.b)
    [(observed, negative, delta)] = evaluate(total(sums))
    if negative > _MANY_NEGATIVE * observed:
        warn(
            f"a linear bias of {bias.b:g} has {negative / observed:.0%} of the observed cells "
            "expect a negative count, and shifts the observed volume to a mean δ of "
            f"{delta / observed:+.2f}; --bias-exponent keeps every count positive"
        )


def warn_of_negative_densities(delta: Field, cells: int) -> None:
    """Warn if a Gaussian prior's field falls below δ = −1. Computes."""
    [below] = evaluate(total(each(np.count_nonzero, each(np.less, delta, -1))))
    if below:
        warn(
            f"the Gaussian prior puts {below / cells:.1%} of the cells below δ = −1; "
            "the lognormal filter keeps densities positive"
        )


def warn_of_lifted_density(delta: Field, completeness: Field | float) -> None:
    """Warn if the observed volume's mean δ is well above 0. Computes."""
    [(weight, weighted)] = evaluate(total(each(cellwise, _weighted_sums, delta, completeness)))
    if weighted > _LIFTED * weight:
        warn(
            f"under this bias the estimated n̄ lifts the observed volume to a mean δ of "
            f"{weighted / weight:+.2f}, which would show as a false infall; give a higher --nbar, "
            "or use the lognormal filter with --bias-exponent, which levels it"
        )


def _weighted_sums(delta: np.ndarray, completeness: np.ndarray | float) -> tuple[float, float]:
    weights = np.broadcast_to(completeness, delta.shape)
    return weights.sum(dtype=np.float64), (weights * delta).sum(dtype=np.float64)


def _count_faint(completeness: np.ndarray, highest: float) -> int:
    return int(np.count_nonzero(completeness < _FAINT * highest))


def _observed_sums(
    x: np.ndarray, completeness: np.ndarray | float, link: Link, b: float
) -> tuple[int, int, float]:
    delta = link.delta(x)[np.broadcast_to(completeness, x.shape) > 0]
    return delta.size, int(np.count_nonzero(b * delta < -1)), float(delta.sum(dtype=np.float64))
