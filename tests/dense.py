"""The method written out with dense matrices, sharing no code with the package."""

import itertools

import numpy as np
from scipy.linalg import dft

K = np.geomspace(1e-3, 30, 40)
P = 3e5 * K / (1 + (K / 0.03) ** 2) ** 1.25


def power(k):
    return np.where(k > 0, np.exp(np.interp(np.log(np.maximum(k, 1e-9)), np.log(K), np.log(P))), 0)


def wavevectors(grid):
    axes = [
        2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(grid.shape, grid.cell_size, strict=True)
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


def fourier_matrix(grid):
    x, y, z = (dft(n, scale="sqrtn") for n in grid.shape)
    return np.kron(np.kron(x, y), z)


def circulant(grid, eigenvalues):
    f = fourier_matrix(grid)
    return ((f.conj().T * eigenvalues) @ f).real


def convolution(grid, kernel):
    return circulant(grid, kernel(np.linalg.norm(wavevectors(grid), axis=1)))


def covariance(grid, lognormal, cell_average=True, spectrum=power):
    """S or S_L, and the share of its eigenvalues that were raised."""
    h, values = np.array(grid.cell_size), 0
    for m in itertools.product((-1, 0, 1) if cell_average else (0,), repeat=3):
        k = wavevectors(grid) + 2 * np.pi * np.array(m) / h
        window = np.prod(np.sinc(k * h / 2 / np.pi) ** 2, axis=1) if cell_average else 1
        values = values + spectrum(np.linalg.norm(k, axis=1)) * window / h.prod()
    matrix = circulant(grid, values)
    matrix = np.log1p(matrix) if lognormal else matrix
    f = fourier_matrix(grid)
    values = np.einsum("ij,ij->i", f @ matrix, f.conj()).real
    values[0] = values.reshape(grid.shape)[tuple(np.eye(3, dtype=int)[np.argmax(grid.box)])]
    floor = 1e-3 * matrix[0, 0]
    return circulant(grid, np.maximum(values, floor)), np.mean(values < floor)


def minimise(energy, gradient, x):
    """Damped Newton, with the Hessian from complex steps of the gradient."""
    for _ in range(200):
        slope = gradient(x)
        if np.abs(slope).max() < 1e-11:
            return x
        hessian = gradient(x + 1e-30j * np.eye(x.size)).imag / 1e-30
        values, vectors = np.linalg.eigh(hessian)
        step = -vectors @ (vectors.T @ slope / np.abs(values))
        step /= max(1, np.abs(step).max() / 2)
        with np.errstate(all="ignore"):
            while not energy(x + step) <= energy(x) + 1e-9:
                step /= 2
        x = x + step
    raise AssertionError("the dense solver did not converge")


def map_estimate(prior, lognormal, bias, slope, response, noise):
    """δ at the optimum. The data see `response` @ bias(δ); `noise` is (energy, its derivative).

    Gradients take a stack of row vectors, so that one call gives a Hessian.
    """
    precision = np.linalg.inv(prior)
    mean = -prior[0, 0] / 2 if lognormal else 0
    delta = np.expm1 if lognormal else (lambda x: x)

    def energy(x):
        return (x - mean) @ precision @ (x - mean) / 2 + noise[0](bias(delta(x)) @ response.T)

    def gradient(x):
        outer = noise[1](bias(delta(x)) @ response.T) @ response
        return (x - mean) @ precision + outer * slope(delta(x)) * (np.exp(x) if lognormal else 1)

    return delta(minimise(energy, gradient, np.zeros(len(prior))))


def poisson(counts, expected):
    n, r = counts.ravel(), expected.ravel()
    return (
        lambda u: np.sum(r * (1 + u)) - n[n > 0] @ np.log(1 + u[n > 0]),
        lambda u: r - n / np.where(n > 0, 1 + u, 1),
    )


def gaussian(data, weight):
    d, w = data.ravel(), weight.ravel()
    return lambda u: w @ (u - d) ** 2 / 2, lambda u: w * (u - d)


def survey(grid, nbar, seed=0):
    """Counts of a lognormal field, and a completeness with holes."""
    rng = np.random.default_rng(seed)
    prior, _ = covariance(grid, lognormal=True)
    s = np.linalg.cholesky(prior) @ rng.standard_normal(grid.size) - prior[0, 0] / 2
    completeness = rng.uniform(0.3, 1, grid.shape) * (rng.random(grid.shape) > 0.25)
    return rng.poisson(nbar * completeness * np.exp(s).reshape(grid.shape)), completeness
