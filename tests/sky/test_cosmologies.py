"""astropy's cosmologies, for distances, growth and the prior."""

import numpy as np
import pytest
from astropy.cosmology import WMAP9, FlatLambdaCDM, Flatw0waCDM, Flatw0wzCDM, LambdaCDM, Planck18
from scipy.integrate import solve_ivp
from sky_mocks import patch

import daskrecon as dr
from daskrecon.sky.survey import Cosmology
from daskrecon.spectra.boltzmann import check_cosmology

EVOLVING = Flatw0waCDM(H0=65, Om0=0.34, w0=-0.7, wa=-0.9)


@pytest.mark.parametrize("model", [Planck18, EVOLVING, LambdaCDM(70, 0.3, 0.7)])
def test_a_stored_survey_keeps_the_distances_of_its_cosmology(tmp_path, model):
    rows = patch(np.random.default_rng(0), 300, z=(1, 2))
    survey = dr.grid_survey(rows, mesh=12, mask_from_galaxies=True, cosmology=model)
    wanted = model.comoving_distance(rows["Z"]).value * model.h
    np.testing.assert_allclose(np.linalg.norm(survey.rows.positions, axis=1), wanted, rtol=1e-6)
    dr.write_meshes(tmp_path / "survey.h5", survey)
    stored = Cosmology.of(dr.read_meshes(tmp_path / "survey.h5").attrs)
    np.testing.assert_allclose(stored.distances(rows["Z"]), wanted, rtol=1e-6)
    assert stored.expansion_rate(1.5) == pytest.approx(model.H(1.5).value / model.h / 2.5)
    same = dr.grid_survey(rows, mesh=12, mask_from_galaxies=True, omega_m=model)
    assert same.attrs == survey.attrs


def test_growth_follows_its_differential_equation():
    def change(ln_a, state):
        z, (_, rate) = np.expm1(-ln_a), state
        friction = 0.5 - 1.5 * EVOLVING.w(z) * EVOLVING.Ode(z)
        return rate, 1.5 * EVOLVING.Om(z) - rate**2 - friction * rate

    times = -np.log1p([2, 0.5, 0])
    log_growth, rates = solve_ivp(change, (-5, 0), (0, 1), t_eval=times, rtol=1e-8).y
    ours = Cosmology.given(EVOLVING)
    np.testing.assert_allclose(ours.growth([2, 0.5, 0]), np.exp(log_growth - log_growth[-1]), 0.01)
    assert ours.growth_rate(0.5) == pytest.approx(rates[1], rel=0.01)


@pytest.mark.parametrize(
    ("model", "complaint"),
    [
        (LambdaCDM(70, 0.3, 0.6), "Ω_k = 0.1"),
        (Flatw0wzCDM(70, 0.3, w0=-1, wz=0.3), "cannot be recorded"),
        ("Planck18", "astropy's cosmologies"),
    ],
)
def test_other_universes_are_refused(model, complaint):
    with pytest.raises(dr.InputError, match=complaint):
        Cosmology.given(model)


def test_the_parameters_of_a_spectrum():
    planck = check_cosmology(Planck18, "linear", {"n_s": 1.0, "h": None})
    # Table 2 of Planck 2018 VI, with lensing and BAO.
    wanted = {"omega_m": 0.3111, "h": 0.6766, "sigma8": 0.8102, "m_nu": 0.06, "n_s": 1}
    assert {name: planck[name] for name in wanted} == pytest.approx(wanted, abs=1e-4)
    assert check_cosmology(FlatLambdaCDM(70, 0.27), "linear", {})["omega_b"] == 0.0493
    with pytest.raises(dr.InputError, match="flat ΛCDM alone"):
        dr.camb_power(EVOLVING)


@pytest.mark.slow
def test_a_cosmology_serves_as_the_prior():
    counts = np.random.default_rng(0).poisson(2.0, (4, 5, 6))
    result = dr.reconstruct(counts, dr.Grid(counts.shape, 100), WMAP9)
    assert "sigma8=0.82," in result.attrs["power"]
