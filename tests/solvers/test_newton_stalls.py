"""Rounding is blamed only when neither the gradient nor the error falls any more."""

from dataclasses import replace

import numpy as np
import pytest

import daskrecon as dr
from daskrecon.solvers import newton


@pytest.mark.filterwarnings("ignore::daskrecon.DaskreconWarning")
@pytest.mark.parametrize("looks", [15, np.inf])
def test_an_error_that_stays_high_for_so_many_looks(monkeypatch, looks):
    minimise, seen = newton.Newton.minimise, []

    def error_of(*_):
        seen.append(None)
        return newton.FieldError(float(len(seen) <= looks), 0.0)

    def solve():
        counts = np.random.default_rng(0).poisson(2, (8, 8, 8))
        model = {"filter": "gaussian", "dtype": "float64", "tol": 0.01}
        return dr.reconstruct(counts, dr.Grid(8, 200), dr.demo_data().power, **model)

    # With one iteration to a step, the gradient falls slowly.
    monkeypatch.setattr(newton, "_MOST_CG_ITERATIONS", 1)
    monkeypatch.setattr(
        newton.Newton, "minimise", lambda one, at: minimise(replace(one, error_of=error_of), at)
    )
    if looks < np.inf:
        assert solve().converged and len(seen) == looks + 1
    else:
        with pytest.raises(dr.NotConvergedError, match="rounding"):
            solve()
