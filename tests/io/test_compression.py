import gzip

import numpy as np
import pytest
from isal import isal_zlib

from nccflow.io import write_blocks


@pytest.mark.parametrize("sizes", [[0], [1, 7, 8, 9, 0, 100_000], [8] * 20], ids=str)
def test_blocks_of_any_length_make_one_gzip_file(tmp_path, sizes):
    blocks = [(b"abcabd" * size)[:size] for size in sizes]
    write_blocks(tmp_path / "a.gz", blocks, gzip=True, num_threads=2)
    assert gzip.decompress((tmp_path / "a.gz").read_bytes()) == b"".join(blocks)


def test_the_bytes_do_not_depend_on_where_the_compressor_lies_in_memory(tmp_path):
    """Without a dictionary, about one in 4000 of these blocks came out differently."""
    blocks = [2 * x.tobytes() for x in np.random.default_rng(0).random((30_000, 6))]
    write_blocks(tmp_path / "a.gz", blocks, gzip=True, num_threads=1)
    in_the_way = [isal_zlib.compressobj(1) for _ in range(20)]
    write_blocks(tmp_path / "b.gz", blocks, gzip=True, num_threads=1)
    del in_the_way
    assert gzip.decompress((tmp_path / "a.gz").read_bytes()) == b"".join(blocks)
    assert (tmp_path / "a.gz").read_bytes() == (tmp_path / "b.gz").read_bytes()
