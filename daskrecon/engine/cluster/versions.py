"""Whether a cluster runs the same software as this process."""

from typing import Any

from daskrecon.core.errors import InputError, warn

# Tasks are pickled by name, so these must agree. The scheduler unpickles them too.
_MUST_MATCH = ("python", "daskrecon", "dask", "distributed")
_SHOULD_MATCH = ("numpy",)


def check_versions(client: Any) -> None:
    """Raise InputError if the scheduler or a worker lacks a package or has another version."""
    found = client.get_versions(packages=["daskrecon"])
    places = {"the scheduler": found["scheduler"]}
    places |= {f"the worker at {address}": one for address, one in sorted(found["workers"].items())}
    here = _versions(found["client"])
    for name in _MUST_MATCH + _SHOULD_MATCH:
        theirs = ((place, _versions(one).get(name)) for place, one in places.items())
        if odd := next(((place, has) for place, has in theirs if has != here[name]), None):
            place, version = odd
            has = f"{name} {version}" if version else f"no {name}"
            message = (
                f"{place} has {has}, and this command runs {name} {here[name]}; "
                "start the scheduler and the workers from the same environment"
            )
            if name in _MUST_MATCH:
                raise InputError(message)
            warn(message)


def _versions(report: dict[str, Any]) -> dict[str, str | None]:
    packages = dict(report["packages"])
    # Python's patch releases share their bytecode.
    packages["python"] = ".".join(packages["python"].split(".")[:2])
    return packages
