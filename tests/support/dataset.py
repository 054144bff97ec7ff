"""Small BIDS datasets, and the command that processes them."""

import csv
import json

from click.testing import CliRunner

from nccflow.cli import main
from tests.support.study import write_study


def add_series(root, stem, **options):
    """Write a small phantom where BIDS puts the series `stem`."""
    root.mkdir(parents=True, exist_ok=True)
    description = {"Name": "Phantoms", "BIDSVersion": "1.10.0"}
    (root / "dataset_description.json").write_text(json.dumps(description))
    levels = [word for word in stem.split("_") if word.startswith(("sub-", "ses-"))]
    options = {"shape": (20, 20, 6), "shells": ((1000, 15),), "n_b0": 1, **options}
    study = write_study(root.joinpath(*levels, "dwi"), f"{stem}_dwi", **options)
    study.mask.unlink()
    return study


def bids(*arguments, status=0):
    result = CliRunner().invoke(main, ["bids", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def results(out):
    """Return the content of each file in the subjects' folders."""
    files = (path for path in out.glob("sub-*/**/*") if path.is_file())
    return {path.relative_to(out).as_posix(): path.read_bytes() for path in files}


LINEAR = ("participant", "--plugin", "Linear")


def table(out):
    with (out / "group_dwi.tsv").open(encoding="utf-8") as file:
        return {row["series"]: row for row in csv.DictReader(file, delimiter="\t")}
