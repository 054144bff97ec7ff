"""A study's results are a valid BIDS derivative, also after a further command has added to them."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from nccflow.core import with_one_desc
from tests.support.commands import succeed
from tests.support.dataset import LINEAR, add_series, bids
from tests.support.study import save, sidecar

STEMS = {"sub-1": "sub-1/dwi", "sub-2_ses-a_acq-x_dir-AP_run-1_part-mag": "sub-2/ses-a/dwi"}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    raw = tmp_path_factory.mktemp("study") / "raw"
    first, _ = (add_series(raw, stem) for stem in STEMS)
    for table in (first.bval, first.bvec):  # The first series inherits its table and a sidecar.
        table.rename(raw / f"dwi{table.suffix}")
    (raw / "dwi.json").write_text('{"PhaseEncodingDirection": "j"}')
    out = raw / "derivatives" / "nccflow"
    for stem in ("sub-3_run-1", "sub-3_run-2"):
        add_series(raw, stem)
    (own := raw / "derivatives/own/sub-1/dwi").mkdir(parents=True)
    save(own / "sub-1_dseg.nii.gz", first.phantom.mask.astype("u1"))
    bids(raw, out, *LINEAR, "--participant-label", 1, 2, "--derivatives", own.parents[1])
    bids(raw, out, *LINEAR, "--participant-label", 3, "--correct", "--join")
    bids(raw, out, "group")
    for stem, folder in STEMS.items():
        succeed("sh", out / folder / f"{stem}_desc-denoised_dwi.nii.gz", out / folder)
    return out


@pytest.mark.slow
def test_the_validator_finds_no_error(out):
    program = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
    program = program or shutil.which("bids-validator-deno")
    if program is None:
        pytest.skip("bids-validator-deno is not installed")
    said = subprocess.run([program, out, "--format", "json"], capture_output=True, check=False)
    found = json.loads(said.stdout)
    assert found["summary"]["totalFiles"] > 10
    assert [x for x in found["issues"]["issues"] if x["severity"] == "error"] == []


def test_each_source_is_a_uri_that_leads_to_its_file(out):
    roots = {"": out, "raw": out.parents[1]}
    for path in out.glob("sub-*/**/*.nii.gz"):
        for scheme, name, place in (x.split(":") for x in sidecar(path)["Sources"]):
            assert scheme == "bids" and (roots[name] / place).is_file()
    sources = sidecar(out / "sub-1/dwi/sub-1_desc-denoised_dwi.nii.gz")["Sources"]
    assert {"bids:raw:sub-1/dwi/sub-1_dwi.nii.gz", "bids:raw:dwi.bval"} <= set(sources)


def test_a_chained_result_has_one_desc_and_is_still_found_under_two(out):
    folder = out / "sub-1/dwi"
    doubled = [path for path in folder.iterdir() if path.name.count("desc-") > 1]
    assert folder / "sub-1_desc-denoised_desc-brain_mask.nii.gz" in doubled
    assert (folder / "sub-1_model-sh_param-gfa_desc-denoisedB1000_dwimap.json").is_file()
    for path in doubled:
        assert path.is_symlink() and path.resolve().name == with_one_desc(path.name)
        assert path.is_file()
    succeed("sh", folder / "sub-1_desc-denoised_dwi.nii.gz", folder)
