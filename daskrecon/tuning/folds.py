"""Cross-validation of a mesh of counts, driven by dask-ml's grid search.

dask-ml gathers the rows that it splits in one task, which a large catalogue would not survive. So
a row here is a whole fold: a recipe that thins the counts when a fit needs them. Each fold is
an independent Poisson sample of the same field. A galaxy's fold depends on the seed and its cell
alone, so not on chunks, nor on the order of the file that it came from.
"""

import functools
import math
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Self

import dask
import dask.array as da
import dask.local
import numpy as np

from daskrecon.core.errors import InputError, NotConvergedError
from daskrecon.engine import graph, random_draws, runtime
from daskrecon.engine.chunks import Region, as_pencils, chunk_regions, layout_of
from daskrecon.engine.compiling import jit
from daskrecon.solvers.newton import Step
from daskrecon.tuning.estimator import DensityEstimator

Progress = Callable[[int, int], None]
_MEASURES = ("score", "floor", "refused")
# Searches that were interrupted. Python cannot exit until their threads stop fitting.
_abandoned: set[str] = set()
_STREAM = int.from_bytes(b"fold")
# Knuth's linear congruential generator, whose top bits deal the galaxies of one cell.
_MULTIPLIER, _INCREMENT = np.uint64(6364136223846793005), np.uint64(1442695040888963407)


@dataclass(frozen=True, eq=False)
class Fold:
    """One of `folds` random shares of a survey. `in_task` says where its fits are run."""

    counts: Any
    completeness: Any
    number: int
    folds: int
    seed: int
    in_task: bool
    search: str

    def __dask_tokenize__(self) -> tuple[str, int]:
        return self.search, self.number


def deal(
    counts: Any, completeness: Any, folds: int, seed: int, search: str, in_task: bool = False
) -> list[Fold]:
    """All the folds of a survey. `search` is a name that no other search has."""
    return [Fold(counts, completeness, n, folds, seed, in_task, search) for n in range(folds)]


class FoldEstimator(DensityEstimator):
    """The estimator whose X is a list of folds. A fit that fails leaves `error_`, and no score."""

    def fit(self, X: list[Fold], y: None = None) -> Self:  # type: ignore[override]
        self._in_task, self._search = X[0].in_task, X[0].search
        self._measures: dict[str, float] = {}
        self.error_: str | None = None
        try:
            super().fit(X)
        except (InputError, NotConvergedError) as error:
            self.error_ = str(error)
            refused = isinstance(error, InputError)
            self._measures = {"score": math.nan, "floor": math.nan, "refused": refused}
        return self

    def measure(self, X: list[Fold], name: str) -> float:
        """One of the numbers that scoring gives. A search asks for each in turn, for one X."""
        self._measures = self._measures or {**self._held_out(X)._asdict(), "refused": False}
        return self._measures[name]

    def _meshes(self, X: list[Fold]) -> tuple[da.Array, Any]:
        first = X[0]
        counts = thinned(first.counts, [fold.number for fold in X], first.folds, first.seed)
        return counts, first.completeness

    def _carry_on(self, step: Step) -> None:
        if self._search in _abandoned:
            raise CancelledError

    def _place(self) -> AbstractContextManager[None]:
        return runtime.serial() if self._in_task else nullcontext()


def cross_validate(
    estimator: FoldEstimator,
    candidates: list[dict[str, Any]],
    survey: list[Fold],
    rounds: int,
    in_task: bool,
    progress: Progress | None,
) -> dict[str, np.ndarray]:
    """The score, its floor and whether the fit was refused, each (candidates, rounds). Computes.

    Round n holds out fold n. With `in_task` each fit is one task, which holds whole meshes.
    Otherwise the fits run one after another, each on the whole scheduler.
    """
    from dask_ml.model_selection import GridSearchCV

    first, numbers = survey[0], np.arange(len(survey))
    if in_task:
        whole = (first.counts, first.completeness, first.folds, first.seed, first.search)
        survey = dask.delayed(deal)(*whole, in_task=True)
    search = GridSearchCV(
        estimator,
        [{name: [value] for name, value in candidate.items()} for candidate in candidates],
        scoring={name: functools.partial(FoldEstimator.measure, name=name) for name in _MEASURES},
        cv=[(np.delete(numbers, n), numbers[n : n + 1]) for n in range(rounds)],
        iid=False,
        refit=False,
        cache_cv=False,
        scheduler=functools.partial(_get, in_task=in_task, progress=progress),
    )
    try:
        # dask-ml ranks the candidates in integers, those with no score too.
        with np.errstate(invalid="ignore"):
            results = search.fit(survey).cv_results_
    except BaseException:
        _abandoned.add(first.search)
        raise
    return {
        name: np.transpose([results[f"split{n}_test_{name}"] for n in range(rounds)])
        for name in _MEASURES
    }


def _get(graph: Any, keys: list[Any], *, in_task: bool, progress: Progress | None, **_: Any) -> Any:
    """Run the search's graph. Given a Client itself, dask-ml retries a failed task for ever."""
    wanted, done = set(keys), set()

    def finished(key: Any, *_: Any) -> None:
        if progress is not None and key in wanted:
            done.add(key)
            progress(len(done), len(wanted))

    client = runtime.current_client()
    if client is None or not in_task:
        get = runtime.scheduler() if in_task else dask.local.get_sync
        return get(graph, keys, callbacks=[(None, None, None, finished, None)])
    from distributed import as_completed

    futures = client.get(graph, keys, sync=False)
    for future, _result in as_completed(futures, loop=client.loop, with_results=True):
        finished(future.key)
    return client.gather(futures)


def thinned(counts: Any, chosen: Collection[int], folds: int, seed: int) -> da.Array:
    """The whole-number `counts` that fall in the `chosen` of `folds` equal folds. Lazy."""
    layout, wanted = layout_of(counts), np.isin(np.arange(folds), list(chosen))
    places = chunk_regions(layout.chunks)
    blocks = graph.from_dask(as_pencils(counts, layout))
    dealt = graph.each(_thin, blocks, places, counts.shape, wanted, seed)
    return graph.to_dask(dealt, layout.chunks, counts.dtype)


def _thin(
    block: np.ndarray, region: Region, shape: tuple[int, ...], wanted: np.ndarray, seed: int
) -> np.ndarray:
    kept = np.empty(block.shape, block.dtype)
    for i, plane in enumerate(block):
        first = ((region[0].start + i) * shape[1] + region[1].start) * shape[2]
        draws = random_draws.uniform(first, plane.size, seed, _STREAM)
        kept[i] = _deal(plane.astype(np.int64).ravel(), draws, wanted).reshape(plane.shape)
    return kept


@jit()
def _deal(counts: np.ndarray, draws: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    kept, half = np.zeros_like(counts), np.uint64(32)
    for cell in range(counts.size):
        state = np.uint64(draws[cell] * 2.0**53)
        for _ in range(counts[cell]):
            state = state * _MULTIPLIER + _INCREMENT
            kept[cell] += wanted[(state >> half) * np.uint64(wanted.size) >> half]
    return kept
