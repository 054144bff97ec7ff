import errno

import pytest
from numba.core.caching import IndexDataCacheFile

from nccflow.kernels._jit import kernel


def double(x):
    return 2 * x


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT])
def test_a_kernel_runs_when_its_cache_cannot_be_written(monkeypatch, code):
    tried = []

    def fail(*arguments):
        tried.append(code)
        raise OSError(code, "No room")

    monkeypatch.setattr(IndexDataCacheFile, "save", fail)
    assert kernel(double)(21) == 42
    assert tried == [code]
