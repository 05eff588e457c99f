"""A flow's scale, the bulk flow from outside and a zero point, fitted to distance moduli."""

from dataclasses import dataclass

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.sky.coordinates import SPEED_OF_LIGHT, Distances

_PARAMETERS = 5
_MAGNITUDES_PER_E = 5 / np.log(10)
# A trial flow as fast as the recession itself would leave no distance.
_LEAST_SHARE_OF_REDSHIFT = 0.01


@dataclass(frozen=True)
class Calibration:
    """The fitted (scale, bulk flow in km/s, zero point in mag) as `values`, and their covariance.

    `response` turns errors of the rows' radial velocities, in km/s, into those of `values`.
    `chi2_without_flow` is that of the best bulk flow and zero point alone.
    """

    values: np.ndarray
    covariance: np.ndarray
    response: np.ndarray
    chi2: float
    chi2_without_flow: float


def without_flow(redshift: np.ndarray, radial_velocity: np.ndarray) -> np.ndarray:
    """The cosmological redshift of a galaxy with this peculiar velocity, in km/s outwards."""
    return (1 + redshift) / (1 + radial_velocity.astype(np.float64) / SPEED_OF_LIGHT) - 1


def calibrate(
    towards: np.ndarray,
    redshift: np.ndarray,
    radial_velocity: np.ndarray,
    modulus: np.ndarray,
    error: np.ndarray,
    distances: Distances,
    dispersion: float,
) -> Calibration:
    """Fit μ = 5·log₁₀[(1 + z)·r(z_cosmological)] + 25 + zero point, with r in Mpc/h.

    Each row moves by scale·`radial_velocity` + bulk flow·`towards`, its unit vector. `dispersion`
    (km/s) is added to each `error` in quadrature. Raises InputError if the rows cannot tell the
    five numbers apart.
    """
    from scipy.optimize import least_squares

    per_speed = _MAGNITUDES_PER_E / (SPEED_OF_LIGHT * redshift)
    sigma = np.hypot(error, dispersion * per_speed)

    def fit(flows: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        def residuals(values: np.ndarray) -> np.ndarray:
            own = without_flow(redshift, flows @ values[:-1])
            distance = distances(np.maximum(own, _LEAST_SHARE_OF_REDSHIFT * redshift))
            return (5 * np.log10((1 + redshift) * distance) + 25 + values[-1] - modulus) / sigma

        found = least_squares(residuals, np.zeros(flows.shape[1] + 1), "3-point", x_scale="jac")
        if not found.success:
            raise InputError("no flow fits these distances; check that --modulus is in magnitudes")
        return found.x, found.jac, 2 * found.cost

    flows = np.column_stack([radial_velocity, towards])
    design = np.column_stack([flows / np.abs(flows).max(initial=1, axis=0), 1 / per_speed])
    if len(design) <= _PARAMETERS or np.linalg.matrix_rank(design, rtol=1e-9) < _PARAMETERS:
        raise InputError(
            f"{len(design)} usable rows cannot tell a scale, a bulk flow and a zero point apart; "
            "that takes many, all over the survey. Check --cz-range, or give --scale and "
            "--bulk-flow"
        )
    values, jacobian, chi2 = fit(flows)
    covariance = np.linalg.inv(jacobian.T @ jacobian)
    by_velocity = np.einsum("ij,ij->i", jacobian[:, 1:4], towards)
    response = covariance @ (jacobian.T * by_velocity)
    return Calibration(values, covariance, response, chi2, fit(towards)[2])
