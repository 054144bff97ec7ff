"""The counterpart of `pytest.warns` for notes."""

import re
from contextlib import contextmanager

from nccflow.core import recorded_notes


@contextmanager
def noted(pattern):
    with recorded_notes() as notes:
        yield
    assert any(re.search(pattern, note) for note in notes), notes
