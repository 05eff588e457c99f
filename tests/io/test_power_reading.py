"""P(k) from tables and from CAMB, and the flags that choose it."""

import sys

import click
import numpy as np
import pytest
from scipy.integrate import quad
from sky_mocks import patch

import daskrecon as dr
from daskrecon.cli.power_flags import power_options
from daskrecon.core.wording import in_command
from daskrecon.io.inputs.curves import read_bias
from daskrecon.spectra.power import sigma8_of

K = np.geomspace(1e-4, 50, 300)
H = 0.7


def shape(k):
    return 4e6 * k / (1 + (k / 0.03) ** 1.4) ** 2


P = shape(K)


def save(tmp_path, header, *columns, **options):
    np.savetxt(tmp_path / "pk.txt", np.column_stack(columns), header=header, **options)
    return tmp_path / "pk.txt"


def from_flags(*arguments):
    command = click.command()(power_options(lambda spectrum: spectrum.read()))
    power = command.main([str(argument) for argument in arguments], standalone_mode=False)
    return power if isinstance(power, dr.PowerSpectrum) else power.for_data({})


def test_sigma8_is_the_top_hat_integral():
    def integrand(k):
        x = 8 * k
        return shape(k) * k**2 * (3 * (np.sin(x) - x * np.cos(x)) / x**3) ** 2 / (2 * np.pi**2)

    expected = np.sqrt(quad(integrand, 1e-4, 20, limit=500, points=[0.03, 0.3, 1])[0])
    assert sigma8_of(dr.PowerSpectrum(K, P)) == pytest.approx(expected, rel=1e-3)
    short = (K > 0.1) & (K < 0.3)
    assert sigma8_of(dr.PowerSpectrum(K[short], P[short])) == pytest.approx(expected, rel=0.1)
    assert sigma8_of(dr.PowerSpectrum(K[K > 3], P[K > 3])) is None


@pytest.mark.parametrize(
    ("header", "columns", "options"),
    [
        ("", (K, P), {}),
        ("          k/h    P    ", (K, P), {}),
        ("for k=1e-4 to 50 h/Mpc,\n   1:k (h/Mpc)      2:P (Mpc/h)^3", (K, P), {}),
        ("P(k) k", (P, K), {}),
        ("k_min k P_err P", (K * 0.9, K, P / 9, P), {}),
        ("k P_lin P_nl", (K, P / 2, P), {"column": "p_nl"}),
        ("k[1/Mpc] P[Mpc^3]", (K * H, P / H**3), {"h": H}),
        ("omega_b h^2 = 0.022, h = 0.7\nk [Mpc^-1]  P [Mpc^3]", (K * H, P / H**3), {}),
        ("H0 = 70; k is in 1/Mpc\nk P", (K * H, P / H**3), {}),
        ("k [h/Mpc] P [Mpc^3]", (K, P / H**3), {"h": H}),
        ("k [h Mpc^-1]  P [h^-3 Mpc³]", (K, P), {}),
        ("k [h/kpc] P", (K / 1e3, P * 1e9), {}),
        ("", (K * H, P / H**3), {"units": "1/Mpc", "h": H}),
        ("k[1/Mpc] P", (K, P), {"units": "h/Mpc"}),
        ("log10(k) log10(P)", (np.log10(K), np.log10(P)), {}),
        ("k  ln P", (K, np.log(P)), {}),
        ("logk logP", (np.log(K), np.log(P)), {"log": "ln"}),
        ("", (np.log10(K), np.log10(P)), {"log": "log10"}),
        ("k Delta^2", (K, P * K**3 / (2 * np.pi**2)), {}),
    ],
)
def test_tables_are_converted_as_their_header_or_an_option_says(tmp_path, header, columns, options):
    power = dr.read_power(save(tmp_path, header, *columns), **options)
    np.testing.assert_allclose(power.k, K, rtol=1e-12)
    np.testing.assert_allclose(power.power, P, rtol=1e-12)


@pytest.mark.parametrize(
    ("header", "columns", "options", "message"),
    [
        ("k[1/Mpc] P", (K, P), {}, "no h in its units.*h="),
        ("k[1/Mpc] P", (K, P), {"h": 70}, "about 0.7, not 70"),
        ("", (K, P), {"h": H}, "would do nothing"),
        ("", (np.log10(K), np.log10(P)), {}, "line 1: k is -4.*log="),
        ("logk logP", (np.log(K), np.log(P)), {}, "unstated base"),
        ("", (K, P / (2 * np.pi) ** 3), {}, "σ8 = 0.0.*sigma8="),
        ("", (K, P * (2 * np.pi) ** 3), {}, "check_sigma8=False"),
        ("k P_lin P_nl", (K, P, P), {}, "column="),
        ("k/h CDM baryon", (K, P, P), {}, "is a transfer function"),
        ("k/h red blue", (K, P, P), {}, "which column is P"),
        ("ra dec z", (K, P, P), {}, "no column of k"),
        ("k P", (K, P), {"column": "k"}, "not a column of P"),
        ("k P", (np.tile(K, 2), np.tile(P, 2)), {}, "line 302: k .* must rise"),
        ("k P", (K, np.where(K[4] == K, np.nan, P)), {}, "line 6: P is nan"),
        ("k P", (K, P), {"sigma8": -1}, "must be positive"),
        ("k P", (K, P), {"units": "Mpc"}, "units must be one of"),
    ],
)
def test_a_doubtful_table_is_stopped(tmp_path, header, columns, options, message):
    with pytest.raises(dr.InputError, match=message):
        dr.read_power(save(tmp_path, header, *columns), **options)


def test_flags_get_an_odd_amplitude_through(tmp_path):
    path = save(tmp_path, "", K, P * 1e-6)
    np.testing.assert_allclose(from_flags("--power", path, "--power-any-sigma8").power, P * 1e-6)
    assert sigma8_of(from_flags("--power", path, "--power-sigma8", 0.8)) == pytest.approx(0.8)


def test_a_measured_table_may_be_short_and_have_empty_bins(tmp_path):
    k = np.linspace(0.05, 0.3, 6)
    power, modes = shape(k) * [1, np.nan, 1, 1, -0.1, 1], [6, 0, 30, 50, 70, 90]
    path = save(tmp_path, "measured\nk [h/Mpc]  P [(Mpc/h)^3]  modes", k, power, modes)
    with pytest.warns(dr.DaskreconWarning, match="left out 1 of 5 bins"):
        np.testing.assert_array_equal(dr.read_power(path).k, k[[0, 2, 3, 5]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--power", "pk.txt", "--cosmology", "paper"], "keep one"),
        (["--power", "pk.txt", "--redshift", 0], "--redshift applies only with --cosmology"),
        (["--cosmology", "paper", "--power-h", 0.7], "--power-h applies only with --power"),
        (["--cosmology", "wmap"], "unknown cosmology 'wmap'; choose planck18, paper"),
        (["--cosmology", "paper,w=-1"], "cannot use 'w=-1'"),
        (["--cosmology", "paper,h=0.7,h=O.68"], "cannot use 'h=o.68'"),
        (["--cosmology", "paper,h=73"], "h must be between"),
        (["--cosmology", "paper,omega_m=0.1,omega_b=0.15"], "no dark matter"),
    ],
)
def test_flags_that_do_not_fit(arguments, message):
    with in_command(), pytest.raises(dr.InputError, match=message):
        from_flags(*arguments)


def test_without_camb(monkeypatch):
    monkeypatch.setitem(sys.modules, "camb", None)
    with pytest.raises(dr.InputError, match=r"pip install 'daskrecon\[camb\]'"):
        dr.camb_power()


@pytest.mark.slow
def test_camb_gives_the_shipped_table_and_the_growth_of_linear_theory():
    k = np.geomspace(1e-3, 20, 50)
    takahashi = from_flags("--cosmology", "millennium")
    np.testing.assert_allclose(takahashi(k), dr.read_power(dr.demo_data().power)(k), rtol=0.01)

    # Takahashi et al. revised Smith's fit because it falls short at small scales.
    smith = dr.camb_power("paper", halofit="smith", omega_m=0.25)
    assert smith(0.01) == pytest.approx(takahashi(0.01), rel=0.01)
    assert 0.6 < smith(5.0) / takahashi(5.0) < 0.9

    def growth(a):
        def rate(a):
            return np.sqrt(0.24 / a**3 + 0.76)

        return rate(a) * quad(lambda a: (a * rate(a)) ** -3, 0, a)[0]

    early = from_flags("--cosmology", "paper,sigma8=0.8", "--redshift", 1, "--halofit", "linear")
    assert sigma8_of(early) == pytest.approx(0.8 * growth(0.5) / growth(1), rel=3e-3)


@pytest.mark.slow
def test_the_default_prior_is_planck_at_the_redshift_of_the_data(cli, tmp_path):
    rows = patch(np.random.default_rng(0), 3000, z=(0.8, 1.1))
    rows.write(tmp_path / "a.fits")
    survey = dr.grid_survey(rows, randoms=rows, cell=200)
    z = survey.attrs["redshift"]
    assert z == pytest.approx(np.median(rows["Z"]), abs=0.001)
    wanted = dr.reconstruct(survey, power=dr.camb_power("planck18", redshift=z))
    np.testing.assert_array_equal(dr.reconstruct(survey).delta, wanted.delta)
    words = ["--randoms", tmp_path / "a.fits", "--cell", 200, "-o", tmp_path / "a.h5"]
    done = cli("reconstruct", tmp_path / "a.fits", *words)
    assert "Planck 2018, as no P(k) was given" in done.err and f"z = {z}, the data's" in done.err
    np.testing.assert_array_equal(dr.read_meshes(tmp_path / "a.h5")["delta"], wanted.delta)
    snapshot = dr.Meshes(survey.grid, survey.arrays, {"redshift": z})
    np.testing.assert_array_equal(dr.reconstruct(snapshot).delta, wanted.delta)
    for other, fault in (
        (dr.demo_data().power, "wide"),
        (dr.PowerSpectrum(K, P, redshift=2), "narrow"),
    ):
        with pytest.warns(dr.DaskreconWarning, match=f"data are at z = {z}, .* too {fault}"):
            dr.reconstruct(survey, power=other)


def test_real_tables(data):
    folder = data / "spectra"
    for name in ("halofit_matterpower.dat", "explanatory00_pk.dat", "pk_Mill.dat"):
        power = dr.read_power(folder / name)
        np.testing.assert_array_equal([power.k, power.power], np.loadtxt(folder / name).T)
    assert sigma8_of(dr.read_power(folder / "pk_Mill.dat")) == pytest.approx(0.9, abs=1e-3)

    path = folder / "CosmicEmu_spectrum_Planck18.dat"
    with pytest.raises(dr.InputError, match="h="):
        dr.read_power(path)
    power = from_flags("--power", path, "--power-h", 0.6736)
    assert (power.k[0], power.power[0]) == pytest.approx((0.001 / 0.6736, 17225.222 * 0.6736**3))

    path = folder / "powerspectrum-wmap9.txt"
    with pytest.raises(dr.InputError, match="log="):
        dr.read_power(path)
    with pytest.raises(dr.InputError, match="sigma8="):
        from_flags("--power", path, "--power-log", "log10")
    power = from_flags("--power", path, "--power-log", "log10", "--power-sigma8", 0.82)
    assert power(0.1) == pytest.approx(dr.read_power(folder / "explanatory00_pk.dat")(0.1), rel=0.1)


def test_a_bias_table_may_have_a_column_of_errors(tmp_path):
    (tmp_path / "b.txt").write_text("k b_err b\n0.1 0.01 1.5\n1.0 0.02 1.7\n")
    assert [column.tolist() for column in read_bias(tmp_path / "b.txt")] == [[0.1, 1], [1.5, 1.7]]


@pytest.mark.parametrize(
    ("header", "copies", "options"),
    [("", 1, {}), ("", 12, {"sigma8": 0.8}), ("1:k (h/Mpc)  2:d_b  3:d_cdm", 2, {"column": 2})],
)
def test_a_transfer_function_is_named(tmp_path, header, copies, options):
    k = np.geomspace(1e-4, 10, 80)
    np.savetxt(tmp_path / "t.dat", np.c_[k, *[1 / (1 + (k / 0.03) ** 1.7)] * copies], header=header)
    with pytest.raises(dr.InputError, match="a transfer function"):
        dr.read_power(tmp_path / "t.dat", **options)
