import subprocess
import sys

import dask.array as da
import matplotlib
import numpy as np
import pytest

import daskrecon as dr
from daskrecon.plots import KINDS

GRID = dr.Grid((12, 10, 8), (24, 30, 16), origin=(-12, 0, 100))
RNG = np.random.default_rng(0)
DELTA = np.expm1(RNG.normal(size=GRID.shape))
COUNTS = RNG.poisson(2 * (1 + DELTA))


def meshes(attrs=None, **arrays):
    lazy = {name: da.from_array(array, (5, 4, -1)) for name, array in arrays.items()}
    return dr.Meshes(GRID, lazy, attrs or {})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plots")
    history = {"history_convolutions": [1, 9], "history_gradient": [1, 1e-5], "tol": 1e-4}
    arrays = {"delta_mean": DELTA / 2, "delta_std": 1 + DELTA, "counts": COUNTS}
    arrays["completeness"] = np.full(GRID.shape, 0.5)
    dr.write_meshes(folder / "flow.h5", GRID, arrays | dict.fromkeys(("vx", "vy", "vz"), DELTA))
    dr.write_meshes(folder / "field.h5", GRID, arrays, history)
    dr.write_meshes(folder / "survey.h5", GRID, arrays, {"frame": "galactic"})
    dr.write_meshes(folder / "truth.h5", GRID, {"delta": DELTA})
    dr.web(folder / "field.h5").save(folder / "web.h5")
    return folder


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_written_with_labelled_axes(cli, folder, kind):
    before = dict(matplotlib.rcParams.copy())
    own = {"sky-slice": "survey.h5", "wedge": "survey.h5", "velocity": "flow.h5"}
    own["web"] = "web.h5"
    file = folder / own.get(kind, "field.h5")
    truth = ["--truth", folder / "truth.h5"] * ("truth" in KINDS[kind].options)
    ran = cli("plot", file, "--kind", kind, *truth, "-o", folder / f"{kind}.svg")
    assert ran.status == 0, ran.err
    labels = {"cell-to-cell": "true 1 + δ", "histograms": "ln(1 + δ)", "spectra": "k [h/Mpc]"}
    labels["convergence"] = "convolutions"
    assert labels.get(kind, "Mpc/h") in (folder / f"{kind}.svg").read_text()
    assert dict(matplotlib.rcParams.copy()) == before


@pytest.mark.parametrize(
    "axis, position, thickness, cells, extent",
    [
        ("z", 104, 4, np.s_[:, :, 1:3], [-12, 12, 0, 30]),
        ("y", 30, 0.1, np.s_[:, 9:], [-12, 12, 100, 116]),
        ("x", None, 1000, np.s_[:], [0, 30, 100, 116]),
    ],
)
def test_a_slice_shows_the_right_cells(scheduler, axis, position, thickness, cells, extent):
    delta = DELTA / 10
    figure = dr.plot(
        meshes(delta=delta), "slices", axis=axis, position=position, thickness=thickness
    )
    (image,) = figure.axes[0].images
    expected = 1 + delta[cells].mean(axis="xyz".index(axis))
    np.testing.assert_allclose(image.get_array(), np.maximum(expected, image.norm.vmin).T)
    assert (list(image.get_extent()), image.origin) == (extent, "lower")


def test_slices_share_a_scale_and_mark_only_negative_densities():
    fields = {"empty": meshes(delta=0 * DELTA - 1), "negative": meshes(delta=0 * DELTA - 2)}
    figure = dr.plot(fields, "slices", truth=meshes(delta=DELTA))
    truth, empty, negative = (axes.images[0] for axes in figure.axes[:3])
    assert truth.norm is empty.norm is negative.norm
    assert not np.ma.getmaskarray(empty.get_array()).any()
    assert np.ma.getmaskarray(negative.get_array()).all()


def test_curves_show_what_was_measured():
    field, truth = meshes(delta=DELTA / 2, counts=COUNTS), meshes(delta=DELTA)
    powers, correlation = dr.plot([field, dr.demo_data().power], "spectra", truth=truth).axes
    np.testing.assert_allclose(powers.lines[0].get_ydata(), 4 * powers.lines[1].get_ydata())
    np.testing.assert_allclose(correlation.lines[0].get_ydata(), 1)
    half = meshes({"nbar": 6}, counts=0 * COUNTS + 3, completeness=0 * DELTA + 0.5)
    for line in dr.plot(half, "selection").axes[0].lines:
        np.testing.assert_allclose(line.get_ydata(), 0.5)


def test_a_flat_field_has_no_spectrum_to_draw():
    with pytest.raises(dr.InputError, match="no power"):
        dr.plot(meshes(delta=0 * DELTA), "spectra")


def test_a_result_is_drawn_as_its_file_is(tmp_path):
    result = dr.reconstruct(COUNTS, GRID, dr.read_power(dr.demo_data().power), filter="wiener")
    result.save(tmp_path / "field.h5")
    ours, stored = (
        dr.plot(x, "convergence").axes[0].lines for x in (result, tmp_path / "field.h5")
    )
    assert [line.get_label() for line in ours] == ["wiener", "tolerance 0.0001"]
    assert np.array_equal(ours[0].get_xydata(), stored[0].get_xydata())


def test_a_partial_result_is_marked():
    assert "Not converged" in dr.plot(meshes({"converged": False}, delta=DELTA)).get_suptitle()
    unsettled = meshes({"converged": True, "real_space_converged": False}, delta=DELTA)
    assert "Not converged" in dr.plot(unsettled).get_suptitle()
    posterior = meshes({"mixed": False}, delta_mean=DELTA, delta_std=1 + DELTA)
    assert "not mixed" in dr.plot(posterior, "uncertainty").get_suptitle()
    assert not dr.plot(meshes({"converged": True}, delta=DELTA)).get_suptitle()


@pytest.mark.parametrize("kind", ["histograms", "spectra", "cell-to-cell", "scores"])
def test_a_graph_of_a_partial_result_is_marked(kind):
    fields = {"short": meshes({"converged": False}, delta=DELTA), "good": meshes({}, delta=DELTA)}
    figure = dr.plot(fields, kind, truth=fields["good"])
    assert figure.get_suptitle() == "Not converged: a partial result (short)"


@pytest.mark.parametrize("kind", ["slices", "spectra"])
def test_labels_stay_text(cli, folder, tmp_path, kind):
    label = r"_cost $\nonsense{$ 5%"
    ran = cli(
        "plot", folder / "truth.h5", "--kind", kind, "--label", label, "-o", tmp_path / "a.svg"
    )
    assert ran.status == 0
    assert label in (tmp_path / "a.svg").read_text()


@pytest.mark.slow
def test_pyplot_is_never_loaded(folder):
    script = f"""import sys, daskrecon as dr
dr.plot({str(folder / "field.h5")!r}).savefig({str(folder / "plain.png")!r})
sys.exit("matplotlib.pyplot" in sys.modules)"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--kind", "cell-to-cell"], "--truth"),
        (["--kind", "uncertainty"], "daskrecon sample"),
        (["--kind", "convergence"], "no solver's history"),
        (["--kind", "selection"], "no 'counts'"),
        (["--kind", "wedge"], "sky catalogue"),
        (["--kind", "spectra", "--axis", "x"], "takes no axis"),
        (["--kind", "histograms", "--smoothing", "-1"], "not negative"),
        (["--position", "7"], "outside the box"),
        (["--thickness", "0"], "positive"),
        (["--label", "a", "--label", "b"], "each of the 1 files"),
        (["-o", "picture.txt"], ".png"),
    ],
)
def test_bad_requests(cli, folder, tmp_path, flags, message):
    ran = cli("plot", folder / "truth.h5", "-o", tmp_path / "a.png", *flags)
    assert ran.status == 2
    assert message in ran.err
    assert not list(tmp_path.iterdir())


def test_a_plot_goes_into_the_callers_axes():
    from matplotlib.figure import Figure

    figure, field = Figure(figsize=(9, 3)), meshes({}, delta=DELTA, counts=DELTA + 1)
    first, *others = figure.subplots(1, 3)
    assert dr.plot(field, ax=first) is figure
    dr.plot(field, ax=others)
    assert [len(axes.images) for axes in (first, *others)] == [1, 1, 1]
    np.testing.assert_array_equal(first.images[0].get_array(), others[1].images[0].get_array())
    assert figure.get_size_inches().tolist() == [9, 3]
    with pytest.raises(dr.InputError, match="2 panels"):
        dr.plot(field, "scores", truth=field, ax=first)


@pytest.mark.parametrize("inset", [False, True])
def test_the_whole_sky_goes_into_axes_that_are_in_no_grid(inset):
    from matplotlib.figure import Figure

    grid, ones = dr.Grid(8, 80, -40), da.ones((8, 8, 8))
    field = dr.Meshes(grid, {"delta": ones, "completeness": ones}, {"frame": "galactic"})
    figure, corner = Figure(), (0.5, 0.5, 0.4, 0.4)
    axes = figure.add_axes((0, 0, 1, 1)).inset_axes(corner) if inset else figure.add_axes(corner)
    dr.plot(field, "sky-slice", ax=axes)
    [sky] = (axes for axes in figure.axes if axes.name == "mollweide")
    assert min(sky.get_position().p0) >= 0.5
