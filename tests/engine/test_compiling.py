import re
from pathlib import Path

import numba
import numba.core.caching

import daskrecon
from daskrecon.engine.compiling import jit


def double(x):
    return 2 * x


def test_a_kernel_compiles_where_no_cache_can_be_written(monkeypatch):
    def refuse(_):
        raise PermissionError

    assert jit()(double).stats.cache_path
    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    kernel = jit()(double)
    assert (kernel(2), kernel.stats.cache_path) == (4, None)


def test_no_kernel_asks_numba_for_a_cache_itself():
    sources = Path(daskrecon.__file__).parent.rglob("*.py")
    asking = [path.name for path in sources if re.search(r"\bcache=True", path.read_text())]
    assert asking == ["compiling.py"]
