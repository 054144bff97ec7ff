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
