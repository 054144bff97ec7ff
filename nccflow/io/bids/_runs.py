"""Which runs of a BIDS dataset are joined to one series."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from nccflow.core import InputError, joined_stems
from nccflow.io.bids._dataset import BIDSSeries, entities_of, read_metadata
from nccflow.io.bids._logbook import Logbook

_APART = ("rec", "chunk")  # Other images of the same measurements, and other parts of the object.


def join_series(series: Sequence[BIDSSeries], *, all_runs: bool) -> list[BIDSSeries]:
    """Join the runs of a session that share a MultipartID, and with `all_runs` also its others."""
    groups = defaultdict(list)
    for one in series:
        label = None
        with suppress(InputError):  # The series fails when its turn comes.
            label = read_metadata(one.root, one.images[0]).get("MultipartID")
        key = repr(label) if label is not None or all_runs else one.stem
        groups[one.folder, key, *map(entities_of(one.stem).get, _APART)].append(one)
    stems = [joined_stems([run.images[0] for run in runs])[0] for runs in groups.values()]
    counts = Counter(stems)
    return [
        BIDSSeries(runs[0].root, stem if counts[stem] == 1 else runs[0].stem, runs[0].images, runs)
        if len(runs) > 1
        else runs[0]
        for stem, runs in zip(stems, map(tuple, groups.values()), strict=True)
    ]


def attempted_stems(series: Sequence[BIDSSeries], out_dir: Path) -> list[str]:
    """Return the stems of `series`, with runs replaced by any joined series that was made of them.

    A run that was also processed alone stays.
    """
    stems = {one.stem for one in series}
    for joined in (x for every in (True, False) for x in join_series(series, all_runs=every)):
        runs, logbook = [run.stem for run in joined.runs], Logbook(out_dir, joined.stem)
        record = logbook.record()
        if runs and (record.get("Runs") == runs if record else logbook.failure() is not None):
            books = (Logbook(out_dir, stem) for stem in runs)
            stems -= {x.stem for x in books if not x.record() and x.failure() is None}
            stems.add(joined.stem)
    order = {one.stem: place for place, one in enumerate(series)}
    return sorted(stems) if stems != order.keys() else list(order)
