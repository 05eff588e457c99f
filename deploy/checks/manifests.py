"""Check the Kubernetes manifests against the schemas in the dask operator's own wheel.

pip install jsonschema && pip download --no-deps dask-kubernetes
python deploy/checks/manifests.py dask_kubernetes-*.whl
"""

import sys
import zipfile
from pathlib import Path
from typing import Any

import jsonschema
import yaml


def schemas(wheel: str) -> dict[tuple[str, str], Any]:
    """The schema of each custom resource, by its apiVersion and kind."""
    with zipfile.ZipFile(wheel) as archive:
        names = [name for name in archive.namelist() if "/crds/" in name]
        specs = [yaml.safe_load(archive.read(name))["spec"] for name in names]
    return {
        (f"{spec['group']}/{version['name']}", spec["names"]["kind"]): strict(
            version["schema"]["openAPIV3Schema"]
        )
        for spec in specs
        for version in spec["versions"]
    }


def strict(schema: Any) -> Any:
    """The schema with unknown fields refused. Kubernetes would drop them."""
    if "properties" in schema:
        schema.setdefault("additionalProperties", "x-kubernetes-preserve-unknown-fields" in schema)
        for part in schema["properties"].values():
            strict(part)
    if "items" in schema:
        strict(schema["items"])
    return schema


def main(wheel: str, *manifests: str) -> int:
    known, faults = schemas(wheel), 0
    for path in map(Path, manifests or Path(__file__).parents[1].glob("kubernetes/*.yaml")):
        for resource in yaml.safe_load_all(path.read_text()):
            schema = known[resource["apiVersion"], resource["kind"]]
            validator = jsonschema.Draft4Validator(schema)
            errors = list(validator.iter_errors({"spec": resource["spec"]}))
            for error in errors:
                print(f"{path}: {error.json_path}: {error.message}")
            print(f"{path}: {resource['kind']} is {'invalid' if errors else 'valid'}")
            faults += len(errors)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
