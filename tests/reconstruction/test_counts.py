"""The main job as users meet it: scores, bad input, failure to converge, and the command."""

import json

import dask.array as da
import dense
import h5py
import numpy as np
import pytest

import daskrecon as dr
from daskrecon.reconstruction.observed import inherited_attrs

GRID = dr.Grid((6, 5, 7), (66.0, 45.0, 56.0))
POWER = dr.PowerSpectrum(dense.K, dense.P)
COUNTS, W = dense.survey(GRID, 3.0)


@pytest.fixture(scope="module")
def truth():
    return dr.read_meshes(dr.demo_data().field)


@pytest.fixture(scope="module")
def halofit():
    return dr.read_power(dr.demo_data().power)


def solve(drawn, power, **options):
    options.setdefault("nbar", drawn.attrs["nbar"])
    completeness = drawn.arrays.get("completeness")
    return dr.reconstruct(drawn["counts"], drawn.grid, power, completeness, **options)


@pytest.mark.parametrize(
    ("radial_scale", "lowest_r", "wiener_r"),
    [(None, 0.87, 0.807), (112.5, 0.73, 0.636), (71, 0.45, 0.414)],
)
@pytest.mark.slow
def test_scores_on_the_nbody_field(truth, halofit, radial_scale, lowest_r, wiener_r):
    drawn = dr.mock(truth["counts"], truth.grid, 125971, seed=3, radial_scale=radial_scale)
    result = solve(drawn, halofit)
    assert result.converged
    assert result.convolutions <= 175
    assert result.history[-1].gradient <= 1e-4
    assert dr.compare(result.delta, truth).r >= lowest_r
    wiener = solve(drawn, halofit, filter="wiener")
    assert dr.compare(wiener.delta, truth).r == pytest.approx(wiener_r, abs=0.03)


@pytest.mark.slow
def test_matching_power_law_beats_unit_bias(truth, halofit):
    drawn = dr.mock(
        truth["counts"], truth.grid, 125971, seed=1, radial_scale=112.5, bias_exponent=1.3
    )
    unit, matching = (
        dr.compare(solve(drawn, halofit, nbar=None, bias=bias).delta, truth).d_euc
        for bias in (None, dr.PowerLawBias(1.3))
    )
    assert matching < 0.6 * unit


@pytest.mark.slow
def test_filters_converge_where_the_edge_of_positive_counts_bites(truth, halofit):
    drawn = dr.mock(truth["counts"], truth.grid, 125971, seed=1, radial_scale=112.5)
    seen = drawn["counts"].compute() > 0
    biased = solve(drawn, halofit, bias=1.5).delta.compute()
    assert biased[seen].min() > -1 / 1.5 > biased.min()
    with pytest.warns(dr.DaskreconWarning, match=r"\d% of the cells below δ = −1"):
        gaussian = solve(drawn, halofit, filter="gaussian").delta.compute()
    assert gaussian[seen].min() > -1 > gaussian.min()


def test_scale_dependent_bias_starts_inside_the_domain(truth, halofit):
    drawn = dr.mock(truth["counts"][:16, :16, :16], dr.Grid(16, 31.25), 300, seed=1)
    flat = solve(drawn, halofit, bias=dr.ScaleDependentBias([0.1, 1], [1.5, 1.5]))
    constant = solve(drawn, halofit, bias=1.5)
    np.testing.assert_allclose(np.log1p(flat.delta), np.log1p(constant.delta), atol=0.01)


def with_cell(mesh, value, index=(2, 3, 4)):
    changed = mesh.astype(float)
    changed[index] = value
    return changed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": with_cell(COUNTS, np.nan)}, r"counts are .*NaN in the cell \[2, 3, 4\]"),
        ({"counts": with_cell(COUNTS, -1, np.s_[4, 1:3, 0])}, r"2 cells, the first at \[4, 1, 0\]"),
        ({"completeness": with_cell(W, -0.5)}, "completeness is negative"),
        ({"completeness": with_cell(W, np.inf)}, "completeness is negative, infinite"),
        ({"counts": COUNTS + 1}, "galaxies where the completeness is 0"),
        ({"counts": 0 * COUNTS}, "no galaxies"),
        ({"counts": COUNTS[1:]}, r"counts has shape \(5, 5, 7\)"),
        ({"completeness": W.T}, "completeness has shape"),
        ({"power": "pk.txt"}, "pk.txt"),
        ({"power": lambda k: -k}, "not negative"),
        ({"power": lambda k: 0 * k}, "zero on every mode"),
        ({"power": lambda k: 1e7 * np.exp(-(((k - 0.2) / 0.03) ** 2))}, "no lognormal field"),
        ({"nbar": 0}, "nbar must be a positive"),
        ({"filter": "kalman"}, "filter must be one of"),
        ({"bias": -1}, "bias must be a positive"),
        ({"bias": np.sqrt}, "LocalBias"),
        (
            {"bias": dr.LocalBias(lambda d: d - 2, np.ones_like), "nbar": 3},
            "not finite at the start",
        ),
        ({"tol": float("nan")}, "tol must be"),
        ({"dtype": "int32"}, "dtype must be"),
        ({"smoothing": -2}, "smoothing radius"),
    ],
)
def test_bad_input(change, message):
    arguments = {"counts": COUNTS, "grid": GRID, "power": POWER, "completeness": W} | change
    with pytest.raises(dr.InputError, match=message):
        dr.reconstruct(**arguments, chunks=(2, 2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": with_cell(W, np.nan)}, "data must be finite"),
        ({"data": with_cell(W + 1, 0), "filter": "log-wiener"}, "data must be positive"),
        ({"noise": 0.0}, "noise must be positive"),
        ({"mask": -W}, "mask is negative"),
        ({"mask": 0 * W}, "nothing was observed"),
        ({"filter": "log-wiener", "bias": dr.LocalBias(np.sinh, np.cosh)}, "linear in ln"),
    ],
)
def test_bad_fields(change, message):
    with pytest.raises(dr.InputError, match=message):
        dr.reconstruct_field(**{"data": W + 1, "grid": GRID, "power": POWER, "noise": 1.0} | change)


def test_a_short_table_is_continued_with_a_warning():
    with pytest.warns(dr.DaskreconWarning, match="Nyquist"):
        dr.reconstruct(COUNTS, GRID, dr.PowerSpectrum(dense.K[:20], dense.P[:20]), W)


@pytest.mark.parametrize(
    ("options", "reason"), [({"max_convolutions": 4}, "limit of 4"), ({"tol": 1e-12}, "float64")]
)
def test_not_converging_raises_with_the_partial_result(options, reason):
    with pytest.raises(dr.NotConvergedError, match=reason) as caught:
        dr.reconstruct(COUNTS, GRID, POWER, W, **options)
    partial = caught.value.result
    assert not partial.converged
    assert np.isfinite(partial.delta.compute()).all()


def test_convolutions_count_every_transform(monkeypatch):
    from daskrecon.fourier import kernels

    calls, r2c = [], kernels.ducc0.fft.r2c

    def counted(block, **options):
        # The coarse mesh of the long modes is not global.
        if block.shape == GRID.shape:
            calls.append(1)
        return r2c(block, **options)

    monkeypatch.setattr(kernels.ducc0.fft, "r2c", counted)
    steps = []
    for bias in (None, dr.ScaleDependentBias([0.05, 0.6], [1.2, 0.9])):
        calls.clear()
        result = dr.reconstruct(
            COUNTS, GRID, POWER, W, bias=bias, smoothing=5, progress=steps.append
        )
        result.delta.compute()
        assert len(calls) == result.convolutions > steps[-1].convolutions


def test_inputs_are_left_alone_and_huge_counts_are_saved_exactly(tmp_path):
    counts = np.full(GRID.shape, 2**24 + 1)
    completeness = np.ones(GRID.shape, np.float32)
    counts[0, 0, 0] = 2**25 + 1
    before = counts.copy()
    dr.reconstruct(da.from_array(counts, 3), GRID, POWER, completeness).save(tmp_path / "r.h5")
    np.testing.assert_array_equal(dr.read_meshes(tmp_path / "r.h5")["counts"], before)
    np.testing.assert_array_equal(counts, before)
    assert completeness.flags.writeable
    assert (completeness == 1).all()


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dr.write_meshes("counts.h5", GRID, {"counts": COUNTS, "completeness": W}, {"nbar": 3.0})
    np.savetxt("pk.txt", np.c_[dense.K, dense.P])
    return tmp_path


RUN = ("reconstruct", "counts.h5", "--power", "pk.txt")


def test_command_writes_a_file_that_needs_no_daskrecon(cli, files):
    done = cli(*RUN, "-o", "field.h5", "--plot", "field.png")
    assert done.status == 0, done.err
    expected = dr.reconstruct(COUNTS, GRID, POWER, W, 3.0)
    with h5py.File("field.h5") as file:
        np.testing.assert_allclose(file["delta"], expected.delta, atol=1e-5)
        np.testing.assert_array_equal(file["counts"], COUNTS)
        np.testing.assert_allclose(file["completeness"], W, rtol=1e-6)
        attrs = dict(file.attrs)
    assert (attrs["filter"], attrs["nbar"], attrs["converged"]) == ("lognormal", 3.0, True)
    assert attrs["convolutions"] == attrs["history_convolutions"][-1] == expected.convolutions
    assert (files / "field.png").stat().st_size > 10_000
    assert json.loads(cli("compare", "field.h5", "--truth", "field.h5", "--json").out)["d_euc"] == 0
    assert "--overwrite" in cli(*RUN, "-o", "field.h5").err


@pytest.mark.parametrize(
    "words", ["reconstruct --smoothing 5", "sample --seed 1 --samples 4 --warmup 1 --keep-every 4"]
)
def test_a_result_passes_on_nothing_of_its_own_run(cli, files, words):
    assert cli(*words.split(), *RUN[1:], "-o", "first.h5").status == 0
    assert inherited_attrs(dr.read_meshes("first.h5")) == dr.read_meshes("counts.h5").attrs


def test_command_saves_and_marks_a_partial_result(cli, files):
    done = cli(*RUN, "--max-convolutions", 3, "-o", "field.zarr")
    assert (done.status, done.out) == (3, "")
    assert "partial result" in done.err
    assert dr.read_meshes("field.zarr").attrs["converged"] is False


def test_command_reaches_every_bias(cli, files):
    np.savetxt("b.txt", [[1.5, 0.01], [1.5, 5]], header="b k")
    np.savetxt("pg.txt", np.c_[dense.K, 2.25 * dense.P])
    expected = dr.reconstruct(COUNTS, GRID, POWER, W, 3.0, bias=1.5, tol=1e-5).delta
    for flags in (("--bias", 1.5), ("--bias-table", "b.txt"), ("--tracer-power", "pg.txt")):
        done = cli(*RUN, *flags, "--tol", 1e-5, "-o", "field.h5", "--overwrite")
        assert done.status == 0, done.err
        np.testing.assert_allclose(dr.read_meshes("field.h5")["delta"], expected, atol=1e-3)
    assert cli(*RUN, "--bias-exponent", 1.3, "-o", "law.h5").status == 0
    assert dr.read_meshes("law.h5").attrs["bias"] == "exponent = 1.3"


@pytest.mark.parametrize("name", ["lognormal-additive", "log-wiener", "flat"])
def test_command_filters_a_measured_field(cli, files, name):
    data = 0.5 + COUNTS / 6
    dr.write_meshes("map.h5", GRID, {"data": data, "mask": W})
    flags = ("--filter", name, "--noise", 0.5, "--beam", 2)
    done = cli("reconstruct", "map.h5", "--power", "pk.txt", *flags, "-o", "field.h5")
    assert done.status == 0, done.err
    expected = dr.reconstruct_field(data, GRID, POWER, noise=0.5, mask=W, beam=2, filter=name)
    np.testing.assert_allclose(dr.read_meshes("field.h5")["delta"], expected.delta, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("reconstruct", "counts.h5", "--power", "absent.txt"), "absent.txt"),
        (("reconstruct", "absent.h5", "--power", "pk.txt"), "absent.h5"),
        ((*RUN, "--bias", 1, "--bias-exponent", 1), "not both"),
        ((*RUN, "--beam", 3), "--beam"),
        ((*RUN, "--filter", "flat"), "has no 'data'"),
        (("reconstruct", "bad.h5", "--power", "pk.txt"), "bad.h5: counts are negative"),
    ],
)
def test_command_refuses_bad_input(cli, files, arguments, message):
    dr.write_meshes("bad.h5", GRID, {"counts": -COUNTS})
    done = cli(*arguments, "-o", "field.h5")
    assert done.status == 2
    assert message in done.err
    assert not (files / "field.h5").exists()


def test_public_catalogue_to_field_in_one_command(cli, data, tmp_path):
    catalogue, output = data / "catalogues/Mr19_box.npy", tmp_path / "field.h5"
    power = dr.demo_data().power
    done = cli("reconstruct", catalogue, "--box", 420, "--mesh", 48, "--power", power, "-o", output)
    assert done.status == 0, done.err
    result = dr.read_meshes(output)
    assert result["counts"].sum().compute() == 1_235_904
    assert abs(result["delta"].mean().compute()) < 0.01
