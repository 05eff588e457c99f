"""Whether chains have mixed, judged by a few numbers that are recorded of every draw.

Traces have the shape (chains, draws, quantities).
Both statistics are those of Vehtari et al. (2021): each chain is split in two, so that a drift
shows as a disagreement, and values are replaced by normal scores, so that long tails do no harm.
"""

from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from daskrecon.core.errors import warn
from daskrecon.engine import random_draws
from daskrecon.engine.chunks import chunk_regions
from daskrecon.engine.graph import Field, Node, each, total
from daskrecon.engine.linalg import cellwise
from daskrecon.models.priors import Link
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.sampling.state import Tally
from daskrecon.solvers.hmc import TARGET_ACCEPTANCE

_MOST_R_HAT, _FEWEST_EFFECTIVE = 1.1, 20
# A draw's record is these, and then x in each of the watched cells.
_BOX_WIDE = (
    "the likelihood",
    "the box's mean density",
    "the longest mode",
    "the variance over the box",
)
_CELLS = 48
_STREAM = int.from_bytes(b"cell")


def record(x: Field, space: Workspace, link: Link, seed: int) -> Node:
    """A draw's record, less the likelihood. Lazy.

    The `seed` draws the watched cells from the whole box, observed or not.
    """
    draws = random_draws.uniform(0, 3 * _CELLS, seed, _STREAM).reshape(-1, 3)
    cells = (draws * space.grid.shape).astype(np.int64)
    return total(each(_share, x, chunk_regions(space.layout.chunks), cells, link, space.grid.size))


def _quantity_name(index: int) -> str:
    """What a column of the records is, in words."""
    return _BOX_WIDE[index] if index < len(_BOX_WIDE) else "a single cell"


def _share(
    x: np.ndarray, region: tuple[slice, ...], cells: np.ndarray, link: Link, size: int
) -> np.ndarray:
    local = cells - [part.start for part in region]
    inside = ((local >= 0) & (local < x.shape)).all(axis=1)
    values = np.zeros(len(cells))
    values[inside] = x[tuple(local[inside].T)]
    return np.concatenate([np.divide(cellwise(_sums, x, link), size), values])


def _sums(x: np.ndarray, link: Link) -> tuple[float, ...]:
    return tuple(part.sum(dtype=np.float64) for part in (link.delta(x), x, x * x))


def verdict(tally: Tally) -> dict[str, Any]:
    """The diagnostics under their names in `Posterior`. Warns of any that are bad."""
    draws, chains = len(tally.records), len(tally.energies)
    traces = np.reshape(tally.records, (draws // chains, chains, -1)).swapaxes(0, 1)
    spread, effective = r_hat(traces), effective_samples(traces)
    acceptance = tally.acceptance / draws
    faults = []
    if spread.max() > _MOST_R_HAT:
        worst = _quantity_name(int(spread.argmax()))
        faults.append(f"R-hat is {spread.max():.2f} for {worst} (at most {_MOST_R_HAT} is good)")
    if effective.min() < _FEWEST_EFFECTIVE:
        worst, few = _quantity_name(int(effective.argmin())), effective.min()
        faults.append(f"{worst} has {few:.1f} effective samples ({_FEWEST_EFFECTIVE} are needed)")
    longer_warmup = "raise --warmup, which sets the step size"
    if faults:
        advice = "raise --samples; with a checkpoint the run goes on from here"
        if acceptance < TARGET_ACCEPTANCE / 2:
            advice = f"only {acceptance:.0%} of the trajectories were accepted, so {longer_warmup}"
        warn(
            f"the chains have not mixed: {', and '.join(faults)}. "
            f"Do not trust the means or the errors yet; {advice}"
        )
    if tally.divergences:
        warn(
            f"{tally.divergences} of {draws} trajectories diverged and were rejected, so the most "
            f"extreme densities may be missed; {longer_warmup}. A linear bias above 1 or the "
            "gaussian filter diverges where it predicts no galaxies; a power-law bias does not"
        )
    return {
        "mixed": not faults,
        "acceptance": acceptance,
        "divergences": tally.divergences,
        "step_size": tally.pace.step,
        "effective_samples": float(np.median(effective[len(_BOX_WIDE) :])),
        "least_effective_samples": float(effective.min()),
        "r_hat": float(spread.max()),
    }


def r_hat(traces: np.ndarray) -> np.ndarray:
    """For each quantity, its spread over all half chains against that within one; 1 is mixed."""
    within, overall = _variances(_split_scores(traces))
    return np.sqrt(np.divide(overall, within, out=np.full(within.shape, np.inf), where=within > 0))


def effective_samples(traces: np.ndarray) -> np.ndarray:
    """For each quantity, how many independent draws would give as good a mean; at most all."""
    scores = _split_scores(traces)
    halves, draws, _ = scores.shape
    within, overall = _variances(scores)
    spectra = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * draws, axis=1))
    covariance = np.fft.irfft(spectra**2, axis=1)[:, :draws].mean(axis=0) / (draws - 1)
    correlation = 1 - (within - covariance) / np.where(overall > 0, overall, 1)
    # Geyer: sums of neighbouring lags are positive and falling, so what is not is noise.
    pairs = correlation[: draws // 2 * 2].reshape(draws // 2, 2, -1).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=0).sum(axis=0) - 1
    return halves * draws / np.maximum(time, 1)


def _split_scores(traces: np.ndarray) -> np.ndarray:
    half = traces.shape[1] // 2
    halves = np.concatenate([traces[:, :half], traces[:, -half:]])
    ranks = rankdata(halves.reshape(-1, halves.shape[2]), axis=0)
    return ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(halves.shape)


def _variances(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    draws = scores.shape[1]
    # Taken from the first draw, a chain that never moved has a variance of exactly 0.
    within = (scores - scores[:, :1]).var(axis=1, ddof=1).mean(axis=0)
    return within, within * (draws - 1) / draws + scores.mean(axis=1).var(axis=0, ddof=1)
