"""Run benchmarks and print one table.

Each module lists its own in `BENCHMARKS`: functions that yield rows. With `quick=True` they shrink
to sizes that only show that they work. Those in `ON_REQUEST` are long, and run only by name.
"""

import argparse
import subprocess
import sys
from importlib import import_module
from pathlib import Path


def main() -> None:
    modules = sorted(path.stem for path in Path(__file__).parent.glob("bench_*.py"))
    loaded = [import_module(f"benchmarks.{module}") for module in modules]
    usual = {function.__name__: function for one in loaded for function in one.BENCHMARKS}
    known = usual | {f.__name__: f for one in loaded for f in getattr(one, "ON_REQUEST", ())}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that they run")
    parser.add_argument("--rows-only", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    if options.rows_only:
        for row in known[options.names[0]](quick=options.quick):
            print(row, flush=True)
        return
    print("| benchmark | measured | target | |\n|---|---|---|---|", flush=True)
    # A process each, so that none inherits another's memory or threads.
    command = [sys.executable, "-m", "benchmarks", "--rows-only", *["--quick"] * options.quick]
    failed = [name for name in options.names or usual if subprocess.call([*command, name])]
    if failed:
        sys.exit(f"failed to run: {', '.join(failed)}")


if __name__ == "__main__":
    main()
