import subprocess
import sys
import threading

import numpy  # noqa: F401  (loads BLAS)
import pytest
from threadpoolctl import threadpool_info

from nccflow import InputError
from nccflow.kernels._threads import map_chunks


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_chunks_cover_the_range_in_order():
    assert map_chunks(lambda s: (s.start, s.stop), 7, 3, 2) == [(0, 3), (3, 6), (6, 7)]


def test_one_thread_means_the_calling_thread():
    assert set(map_chunks(lambda _: threading.get_ident(), 9, 1, 1)) == {threading.get_ident()}


def test_blas_is_serial_inside_and_no_thread_outlives_the_call():
    before = blas_threads(), threading.active_count()
    assert map_chunks(blas_threads, 2, 1, 2) == [{1}, {1}]
    assert (blas_threads(), threading.active_count()) == before


def test_bad_thread_counts_are_refused():
    with pytest.raises(InputError, match="num_threads"):
        map_chunks(print, 1, 1, 0)


_UNDER_A_LIMIT = """
import resource, sys
import numpy as np
from scipy import linalg
from nccflow.kernels import map_items, serial_blas

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (int(sys.argv[1]) << 20),) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
matrix, held = np.eye(200), []
try:
    map_items(abs, [], 2)
    with serial_blas():
        try:
            while True:
                held.append(bytearray(2**22))
        except MemoryError:
            del held[-1:]  # Room for the matrices, but not for a buffer of BLAS.
        print(linalg.cho_factor(matrix @ matrix)[0].sum())
except MemoryError:
    print("refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("spare", "printed"), [(20, "refused"), (200, "200.0")])
def test_blas_does_not_hang_when_memory_runs_out(spare, printed):
    command = [sys.executable, "-c", _UNDER_A_LIMIT, str(spare)]
    assert subprocess.run(command, capture_output=True, text=True).stdout.strip() == printed
