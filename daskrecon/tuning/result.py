"""What a search returns."""

from dataclasses import dataclass, replace
from typing import Any

from daskrecon.assumptions.bias import AUTO
from daskrecon.assumptions.power import PowerLike, prior_power
from daskrecon.core.errors import NotConvergedError
from daskrecon.core.meshes import Mesh, Meshes
from daskrecon.models.bias import Bias
from daskrecon.reconstruction.counts import reconstruct
from daskrecon.reconstruction.result import Reconstruction
from daskrecon.results import MeshesLike, as_meshes
from daskrecon.tuning.estimator import amplified


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """One choice of settings, and how well it predicted the galaxies held out.

    `amplitude` multiplies P(k), and is None for inverse weighting; `smoothing` is in Mpc/h. `score`
    is the log-likelihood per galaxy above a uniform field's, and `error` the standard error of its
    distance from the best score (None with one round). `floor` is the density that predictions
    were raised to. If a fit failed, those three are None and `failure` says why.
    """

    filter: str
    amplitude: float | None
    smoothing: float
    estimate: str = "mode"
    score: float | None = None
    error: float | None = None
    floor: float | None = None
    failure: str | None = None


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The `candidates`, from the best to the worst, with those that failed at the end.

    `bias` is the one that they were all fitted with.
    """

    candidates: tuple[Candidate, ...]
    bias: Bias = None

    @property
    def best(self) -> Candidate:
        """The candidate with the highest score."""
        return self.candidates[0]

    def reconstruct(
        self, counts: MeshesLike | Mesh, *, power: PowerLike | None = None, **options: Any
    ) -> Reconstruction:
        """`reconstruct` with the best filter, estimate, amplitude and smoothing. Computes.

        Give it the `counts`, the unscaled `power` and the model's `options` that `tune` was given.
        """
        best = self.best
        if power is None and best.amplitude and isinstance(given := as_meshes(counts), Meshes):
            power = prior_power(None, given.attrs)

        def marked(result: Reconstruction) -> Reconstruction:
            return replace(result, settings={**result.settings, "power_amplitude": best.amplitude})

        options |= {"filter": best.filter, "smoothing": best.smoothing or None}
        # Measured again, against the scaled prior, the bias would undo the scaling.
        if options.get("bias") == AUTO:
            options["bias"] = self.bias
        options.setdefault("estimate", best.estimate)
        try:
            return marked(
                reconstruct(counts, power=amplified(power, best.amplitude or 1), **options)
            )
        except NotConvergedError as error:
            error.result = marked(error.result)
            raise

    def __str__(self) -> str:
        lines = [f"{'filter':18} amplitude  smoothing     score  behind the best     floor"]
        for row in self.candidates:
            amplitude = "" if row.amplitude is None else f"{row.amplitude:g}"
            line = f"{row.filter:18}{amplitude:>10}{row.smoothing:11g}"
            if row.score is None or self.best.score is None:
                lines.append(f"{line}    failed: {row.failure}")
                continue
            behind = "" if row is self.best else f"{self.best.score - row.score:.4f}"
            if behind and row.error is not None:
                behind += f" ± {row.error:.4f}"
            lines.append(f"{line}{row.score:10.4f}{behind:>17}{row.floor:10.2g}")
        return "\n".join(lines)
