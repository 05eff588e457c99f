from contextlib import contextmanager

import dask
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from daskrecon.engine import graph
from daskrecon.engine.switches import Switch


def test_a_setting_lasts_from_its_first_user_to_its_last_even_if_one_fails():
    events = []

    @Switch
    @contextmanager
    def setting():
        events.append("on")
        yield
        events.append("off")

    first, second = setting(), setting()
    first.__enter__()
    with pytest.raises(ZeroDivisionError), second:
        first.__exit__(None, None, None)
        events.append(1 / 0)
    assert events == ["on", "off"] and setting.users == 0


def test_blas_has_one_thread_while_dasks_threads_run_and_its_own_afterwards():
    def blas_threads():
        pools = [pool for pool in threadpool_info() if "numpy" in pool["filepath"]]
        return [pool["num_threads"] for pool in pools]

    if not blas_threads():
        pytest.skip("this NumPy brings no BLAS of its own")
    with threadpool_limits(2, "blas"), dask.config.set(scheduler="threads"):
        assert graph.evaluate(graph.Node(blas_threads)) == [[1]]
        assert blas_threads() == [2]
