"""The allocator's settings, seen through the page faults of a process that starts as workers do."""

import os
import platform
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")

ARRAYS = 50
SCRIPT = f"""
import os, resource
import numpy as np
from daskrecon.engine import buffers

def faults():
    for _ in range(3):
        np.ones(2**17)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range({ARRAYS}):
        np.ones(2**17)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

# As dask does in a process that starts workers.
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", "65536")
with buffers.recycling():
    with buffers.recycling():
        pass
    print(faults())
print(faults())
"""


@pytest.mark.parametrize(
    ("settings", "kept_during", "kept_after"),
    [
        ({"MALLOC_TRIM_THRESHOLD_": "65536"}, True, False),
        ({"MALLOC_TRIM_THRESHOLD_": "65536", "MALLOC_MMAP_THRESHOLD_": "65536"}, False, False),
        ({"MALLOC_TRIM_THRESHOLD_": "65536", "DASKRECON_MALLOPT": "0"}, False, False),
        ({}, True, True),
    ],
    ids=["a dask worker", "tuned by its owner", "turned off", "a client"],
)
def test_temporaries_are_kept_while_recycling_and_no_setting_is_left_changed(
    settings, kept_during, kept_after
):
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "GLIBC_"))}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], env=plain | settings)
    assert [int(faults) < ARRAYS for faults in printed.split()] == [kept_during, kept_after]
