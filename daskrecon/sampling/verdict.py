"""A finished run's diagnostics, and what the user must be told of them."""

from typing import Any

import numpy as np

from daskrecon.core.errors import warn
from daskrecon.sampling.diagnostics import effective_samples, r_hat
from daskrecon.sampling.monitors import BOX_WIDE, quantity_name
from daskrecon.sampling.state import Tally
from daskrecon.solvers.hmc_pace import TARGET_ACCEPTANCE

_MOST_R_HAT, _FEWEST_EFFECTIVE = 1.1, 20


def verdict(tally: Tally) -> dict[str, Any]:
    """The diagnostics under their names in `Posterior`. Warns of any that are bad."""
    draws, chains = len(tally.records), len(tally.energies)
    traces = np.reshape(tally.records, (draws // chains, chains, -1)).swapaxes(0, 1)
    spread, effective = r_hat(traces), effective_samples(traces)
    acceptance = tally.acceptance / draws
    faults = []
    if spread.max() > _MOST_R_HAT:
        worst = quantity_name(int(spread.argmax()))
        faults.append(f"R-hat is {spread.max():.2f} for {worst} (at most {_MOST_R_HAT} is good)")
    if effective.min() < _FEWEST_EFFECTIVE:
        faults.append(
            f"{quantity_name(int(effective.argmin()))} has {effective.min():.1f} effective samples "
            f"({_FEWEST_EFFECTIVE} are needed)"
        )
    longer_warmup = "raise --warmup (warmup=), which sets the step size"
    if faults:
        advice = "raise --samples (samples=); with a checkpoint the run goes on from here"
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
        "effective_samples": float(np.median(effective[len(BOX_WIDE) :])),
        "least_effective_samples": float(effective.min()),
        "r_hat": float(spread.max()),
    }
