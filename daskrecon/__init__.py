"""Reconstruct the matter density field behind a galaxy catalogue, on dask.

Lengths are Mpc/h, wavenumbers h/Mpc, spectra (Mpc/h)³ and angles degrees. The names in `__all__`
are the whole public interface; the modules that hold them may move.
"""

from importlib import import_module
from typing import Any

from daskrecon.core.version import __version__ as __version__

# Imported on first use, so that `daskrecon --help` loads neither dask nor numba.
_HOMES = {
    "Catalog": "core.catalog",
    "DaskreconWarning": "core.errors",
    "DensityEstimator": "tuning.estimator",
    "Grid": "core.grid",
    "InputError": "core.errors",
    "LocalBias": "models.bias",
    "Meshes": "core.meshes",
    "NotConvergedError": "core.errors",
    "Posterior": "sampling.posterior",
    "PowerLawBias": "models.bias",
    "PowerSpectrum": "spectra.power",
    "Reconstruction": "reconstruction.result",
    "ScaleDependentBias": "models.bias",
    "camb_power": "spectra.boltzmann",
    "cell_to_cell": "analysis.histograms",
    "coarsen": "gridding.coarsen",
    "compare": "analysis.scores",
    "compare_by_distance": "analysis.scores",
    "convolve": "fourier.convolution",
    "demo_data": "io.demo",
    "density_histogram": "analysis.histograms",
    "grid_box": "catalogs.boxes",
    "grid_survey": "catalogs.surveys",
    "measure_power": "analysis.power",
    "mock": "analysis.mocks",
    "paint": "gridding.paint",
    "plot": "plots.kinds",
    "read_catalog": "io.catalog_files",
    "read_meshes": "io.mesh_files",
    "read_power": "io.power_reading",
    "readout": "gridding.readout",
    "readout_catalog": "catalogs.environments",
    "reconstruct": "reconstruction.counts",
    "reconstruct_field": "reconstruction.fields",
    "sample": "sampling.sample",
    "smooth": "fourier.convolution",
    "subsample": "gridding.subsample",
    "tune": "tuning.search",
    "write_meshes": "io.mesh_files",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'daskrecon' has no attribute {name!r}")
    return getattr(import_module(f"daskrecon.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
