"""Several tracers, a bias by redshift, the light cone, and the level of n̄."""

import logging
from dataclasses import replace

import dense
import numpy as np
import pytest
from bias_mocks import POWER, distances, drawn, gaussian_field, growth, survey_attrs
from sky_mocks import redshift

import daskrecon as dr
from daskrecon.reconstruction import model

pytestmark = pytest.mark.filterwarnings("ignore:the tracers of", "ignore:structure grows")

# Cells so long that the light cone matters in a mesh small enough for dense matrices.
DEEP = dr.Grid((9, 5, 4), (2700, 50, 40), (300, -25, -20))
DEEP_ATTRS = survey_attrs(300, 3000)
SMALL = dr.Grid((7, 6, 5), (42, 36, 30), (-18, -12, 6))
EXACT = {"tol": 1e-8, "dtype": "float64"}


def optimum(grid, tracers, spectrum=dense.power, g=1.0):
    """δ at the mode, for tracers (N, n̄w, α) and a relative growth g."""
    prior = dense.covariance(grid, lognormal=True, spectrum=spectrum)[0]
    precision, mu, g = np.linalg.inv(prior), -prior[0, 0] / 2, np.ravel(g)
    tracers = [tuple(map(np.ravel, one)) for one in tracers]

    def energy(x):
        s = g * x + g * g * mu
        return x @ precision @ x / 2 + sum(
            np.sum(r * np.exp(a * s) - n * a * s) for n, r, a in tracers
        )

    def gradient(x):
        s = g * x + g * g * mu
        return x @ precision + sum(a * g * (r * np.exp(a * s) - n) for n, r, a in tracers)

    x = dense.minimise(energy, gradient, np.zeros(grid.size))
    return np.expm1(g * x + g * g * mu).reshape(grid.shape)


def poisson(grid, seed, nbar, attrs):
    counts, w = dense.survey(grid, nbar, seed)
    return dr.Meshes(grid, {"counts": counts, "completeness": w}, attrs)


@pytest.mark.parametrize("chunks", [None, (3, 2)])
def test_tracers_add_their_terms_on_the_union_of_their_grids(chunks):
    first = poisson(dr.Grid((5, 4, 4), (30, 24, 24), (-6, 0, 6)), 1, 2.0, {"nbar": 2.0})
    second = poisson(dr.Grid((4, 5, 3), (24, 30, 18), (6, -12, 0)), 2, 5.0, {"nbar": 5.0})
    biases = [dr.PowerLawBias(0.8), dr.PowerLawBias(1.5)]
    result = dr.reconstruct([first, second], power=dense.power, bias=biases, chunks=chunks, **EXACT)
    grid, terms = result.grid, []
    for one, bias in zip((first, second), biases, strict=True):
        corner = np.rint(np.subtract(one.grid.origin, grid.origin) / 6).astype(int)
        counts, expected = np.zeros((2, *grid.shape))
        place = tuple(slice(i, i + n) for i, n in zip(corner, one.grid.shape, strict=True))
        counts[place], expected[place] = one["counts"], one.attrs["nbar"] * one["completeness"]
        terms.append((counts, expected, bias.exponent))
    np.testing.assert_allclose(result.delta, optimum(grid, terms), atol=1e-5)
    np.testing.assert_array_equal(result.counts, terms[0][0] + terms[1][0])
    np.testing.assert_array_equal(result.meshes["counts_2"], terms[1][0])
    assert result.attrs["bias_exponent"] == [0.8, 1.5]


@pytest.mark.parametrize("options", [{"estimate": "mean"}, {"filter": "wiener"}])
def test_two_halves_of_a_catalogue_give_the_map_of_the_whole(options):
    whole = poisson(SMALL, 0, 4.0, {})
    half = np.random.default_rng(0).binomial(whole["counts"], 0.4)
    parts = [
        replace(whole, arrays={**whole.arrays, "counts": n}) for n in (half, whole["counts"] - half)
    ]
    joint, one = (dr.reconstruct(x, power=dense.power, **options, **EXACT) for x in (parts, whole))
    np.testing.assert_allclose(joint.delta, one.delta, atol=1e-5)
    assert joint.nbar == pytest.approx(one.nbar)


@pytest.mark.parametrize(
    ("grid", "attrs", "options", "message"),
    [
        (dr.Grid(SMALL.shape, (49, 42, 35)), {}, {}, "cells are of 6 and 7 Mpc/h"),
        (dr.Grid(SMALL.shape, SMALL.box, 1.0), {}, {}, "do not line up"),
        (SMALL, {"frame": "galactic"}, {}, "differ in the frame"),
        (SMALL, {"real_space": True}, {}, "differ in real_space"),
        (SMALL, {}, {"bias": dr.PowerLawBias(2)}, "number 1, but the tracers 2"),
        (SMALL, {}, {"nbar": 2.0}, "its own n̄"),
        (SMALL, {}, {"filter": "inverse-weighting"}, "takes one tracer"),
        (SMALL, {}, {"light_cone": True}, "needs a sky survey"),
    ],
)
def test_tracers_that_do_not_go_together_are_refused(grid, attrs, options, message):
    tracers = [poisson(SMALL, 0, 2.0, {}), poisson(grid, 1, 2.0, attrs)]
    with pytest.raises(dr.InputError, match=message):
        dr.reconstruct(tracers, power=dense.power, **options)


@pytest.mark.parametrize("light_cone", [False, True])
def test_the_light_cone_and_a_table_of_the_bias_are_the_dense_optimum(tmp_path, light_cone):
    (tmp_path / "b.txt").write_text("# bias z\n0.8 0\n2.2 1.6\n")
    survey, z = poisson(DEEP, 3, 6.0, DEEP_ATTRS), redshift(distances(DEEP))
    power = dr.PowerSpectrum(dense.K, 10 * dense.P, redshift=0.9)
    options = {"bias": tmp_path / "b.txt", "light_cone": light_cone, "nbar": 6.0, "chunks": (2, 2)}
    result = dr.reconstruct(survey, power=power, **options, **EXACT)
    tracers = [(survey["counts"], 6.0 * survey["completeness"], 0.8 + 1.4 * z / 1.6)]
    expected = optimum(DEEP, tracers, power, growth(z) / growth(0.9) if light_cone else 1.0)
    np.testing.assert_allclose(result.delta, expected, atol=1e-3)
    assert np.abs(expected - optimum(DEEP, [(*tracers[0][:2], 1.5)], power)).max() > 0.05


def test_unobserved_cells_have_the_prior_of_their_own_epoch():
    seen = np.zeros(DEEP.shape)
    seen[4, 0, 0] = 1e-6
    survey = dr.Meshes(DEEP, {"counts": 1e-6 * (seen > 0), "completeness": seen}, DEEP_ATTRS)
    power = dr.PowerSpectrum(dense.K, 10 * dense.P, redshift=0.0)
    result = dr.reconstruct(survey, power=power, nbar=1.0, estimate="mean", light_cone=True)
    np.testing.assert_allclose(result.delta, 0, atol=1e-3)
    expected = np.sqrt(result.attrs["prior_variance"]) * growth(redshift(distances(DEEP)))
    np.testing.assert_allclose(result.s_std, expected, rtol=5e-3)


def test_a_deep_survey_of_one_epoch_draws_a_warning():
    with pytest.warns(dr.DaskreconWarning, match=r"structure grows by \d+% .* light_cone=True"):
        dr.reconstruct(poisson(DEEP, 3, 6.0, DEEP_ATTRS), power=dense.power, tol=0.5)


def test_flows_on_the_light_cone_follow_growth_and_expansion():
    x, z = DEEP.centres(1)[None, :, None], redshift(distances(DEEP))
    k, matter = 2 * np.pi / DEEP.box[1], 0.31 * (1 + z) ** 3
    delta = 0.1 * growth(z) * np.cos(k * x)
    field = dr.Meshes(DEEP, {"delta": delta}, DEEP_ATTRS | {"light_cone": True})
    rate = (matter / (matter + 0.69)) ** 0.55 * 100 * np.sqrt(matter + 0.69) / (1 + z)
    expected = -0.1 * growth(z) * rate * np.sin(k * x) / k
    np.testing.assert_allclose(dr.velocity(field, smoothing=0)["vy"], expected, atol=0.1)


BALL = dr.Grid((26, 24, 25), (260, 240, 250), (-130, -120, -125))
R = distances(BALL)
# Tracers of unit bias under an exponent of 2 are as far from the prior as real ones may be.
MISJUDGED = drawn(
    BALL, gaussian_field(BALL, 2), 1, np.exp(-R / 60) * (R < 115), 30, survey_attrs(0, 115)
)
STRONG = {"power": POWER, "bias": dr.PowerLawBias(2)}


def mean_delta(delta, near=0, far=115):
    weights = MISJUDGED["completeness"] * (near < R) * (far > R)
    return np.average(np.asarray(delta), weights=weights)


@pytest.mark.parametrize("estimate", ["mode", "mean"])
def test_no_exponent_moves_the_mean_density(estimate):
    result = dr.reconstruct(MISJUDGED, estimate=estimate, tol=1e-3, **STRONG)
    assert abs(mean_delta(result.delta)) < 0.01
    mean_count = MISJUDGED["counts"].sum() / MISJUDGED["completeness"].sum()
    of_prior = mean_count * np.exp(-result.attrs["prior_variance"])
    fixed = dr.reconstruct(MISJUDGED, nbar=of_prior, estimate=estimate, tol=1e-3, **STRONG)
    assert fixed.nbar == of_prior
    assert mean_delta(fixed.delta) > 0.1


def test_it_is_level_at_every_distance_under_a_changing_bias(tmp_path):
    (tmp_path / "b.txt").write_text("0 0.8\n0.04 2.5\n")
    result = dr.reconstruct(
        MISJUDGED, power=POWER, bias=tmp_path / "b.txt", estimate="mean", tol=1e-3
    )
    expected = (
        MISJUDGED["completeness"] * MISJUDGED["counts"].sum() / MISJUDGED["completeness"].sum()
    )
    for near, far in ((0, 60), (60, 90), (90, 115)):
        shell = (near < R) & (far > R)
        ratio = MISJUDGED["counts"][shell].sum() / expected[shell].sum()
        exponent = 0.8 + 1.7 * redshift((near + far) / 2) / 0.04
        assert mean_delta(result.delta, near, far) == pytest.approx(
            (ratio - 1) / exponent, abs=0.03
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_samples_are_level_and_resume_with_their_own_nbar(tmp_path):
    options = {"seed": 1, "warmup": 8, "chains": 1, "checkpoint": tmp_path / "c", **STRONG}
    first = dr.sample(MISJUDGED, samples=4, **options)
    longer = dr.sample(MISJUDGED, samples=8, **options)
    assert longer.nbar == first.nbar
    assert abs(mean_delta(longer.delta_mean)) < 0.03


def test_a_bias_that_cannot_be_levelled_warns_of_a_lifted_density():
    squared = dr.LocalBias(lambda d: (1 + d) ** 2 - 1, lambda d: 2 * (1 + d))
    with pytest.warns(dr.DaskreconWarning, match="lifts the observed volume"):
        dr.reconstruct(MISJUDGED, power=POWER, bias=squared, tol=1e-2)


@pytest.mark.parametrize("estimate", ["mode", "mean"])
def test_a_checkpoint_from_before_levelling_keeps_its_nbar(tmp_path, monkeypatch, estimate):
    options = {"estimate": estimate, "checkpoint": tmp_path / "c", "tol": 1e-2, **STRONG}
    levelled = model.power_laws

    def as_released(*arguments):
        laws, likelihood = levelled(*arguments)
        return replace(laws, samples=[replace(laws.samples[0], is_levelled=False)]), likelihood

    with monkeypatch.context() as patch:
        patch.setattr(model, "power_laws", as_released)
        before = dr.reconstruct(MISJUDGED, **options)
    resumed = dr.reconstruct(MISJUDGED, **options)
    assert resumed.nbar == before.nbar
    np.testing.assert_allclose(resumed.delta, before.delta, atol=1e-5)


@pytest.mark.slow
def test_all_of_it_in_tiles_on_workers_from_a_checkpoint(client, cli, tmp_path, caplog):
    grid = dr.Grid((30, 24, 22), (480, 384, 352), (800, -192, -176))
    field, r = gaussian_field(grid, 4), distances(grid)
    for name, exponent, near, far in (("a.h5", 0.9, 850, 1100), ("b.zarr", 1.6, 950, 1250)):
        seen = 1.0 * (r > near) * (r < far)
        dr.write_meshes(
            tmp_path / name, drawn(grid, field, exponent, seen, 5, survey_attrs(near, far))
        )
    files = [tmp_path / "a.h5", tmp_path / "b.zarr"]
    np.savetxt(tmp_path / "pk.txt", np.column_stack([POWER.k, POWER.power]))
    options = {"power": POWER, "bias": [dr.PowerLawBias(0.9), "auto"], "light_cone": True}
    options |= {"estimate": "mean", "chunks": (2, 1), "tiles": "on", "checkpoint": tmp_path / "c"}

    steps = []

    def stop(step):
        steps.append(step)
        if len(steps) > 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dr.reconstruct(files, progress=stop, tol=1e-3, **options)
    caplog.set_level(logging.INFO, "daskrecon")
    result = dr.reconstruct(files, tol=1e-3, **options)
    assert "resuming" in caplog.text
    assert result.tile_convolutions > 0
    flags = ("--power", tmp_path / "pk.txt", "--estimate", "mean", "--light-cone", "--tiles", "off")
    biases = ("--bias-exponent", "0.9,auto", "--tol", 1e-3)
    assert cli("reconstruct", *files, *flags, *biases, "-o", tmp_path / "both.zarr").status == 0
    stored = dr.read_meshes(tmp_path / "both.zarr")
    np.testing.assert_allclose(result.s_mean, stored["s_mean"], atol=0.03)
    assert stored.attrs["bias_exponent"] == pytest.approx([0.9, 1.6], rel=0.15)
    assert stored.attrs["bias_exponent_error"][0] == 0 < stored.attrs["bias_exponent_error"][1]
    assert stored.attrs["distance_range"] == [850, 1250]
