import json

import numpy as np
import pandas as pd
import pytest

from tests.support.commands import refuse, succeed, tensor_map
from tests.support.dataset import LINEAR, add_series, bids, results, table
from tests.support.study import load, save, write_study

NAMES = {1: '<script>"a"</script>', 2: "=1+1", 3: "Broca's #é"}


def write_labels(path, mask):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = "".join(f"{index}\t{name}\n" for index, name in NAMES.items())
    path.with_suffix(".tsv").write_text(f"index\tname\n{rows}", "utf-8")
    return save(path, (mask * (1 + (np.indices(mask.shape)[0] > 8))).astype("u1"))


def test_labels_add_a_table_to_a_folder_and_guard_only_that(tmp_path):
    study, out = write_study(tmp_path, shape=(16, 16, 6), shells=((1000, 12),)), tmp_path / "out"
    labels = write_labels(tmp_path / "dseg.nii", study.phantom.mask)
    words = [study.dwi, out, "--mask", study.mask, "-w", tmp_path / "work"]
    assert "regions" not in succeed("run", *words).output.replace(str(out), "")
    before = tensor_map(out, "fa").stat().st_mtime_ns
    succeed("run", *words, "--labels", labels)
    assert tensor_map(out, "fa").stat().st_mtime_ns == before

    path, fa = out / "sub-01_desc-regions_stats.tsv", load(tensor_map(out, "fa"))
    found, about = pd.read_csv(path, sep="\t"), json.loads(path.with_suffix(".json").read_text())
    expected = [*(fa[load(labels) == index].mean() for index in (1, 2)), np.nan]
    np.testing.assert_allclose(found["fa_mean"], expected, rtol=1e-5)
    assert found["name"].tolist() == [NAMES[1], "'=1+1", NAMES[3]]
    assert path.read_text("utf-8").endswith("\tn/a\n") and about["md_sd"]["Units"] == "mm^2/s"
    assert "sh_b1000_gfa_median" in found and set(found) <= set(about)
    page = (out / "sub-01_report.html").read_text("utf-8")
    assert "Labels over FA" in page and "&lt;script&gt;" in page and "<script" not in page

    refuse(r"\(tensor\); choose another folder", "sh", *words, "--labels", labels)
    labels.with_suffix(".tsv").write_text("index\tname\n1\ta\n2\tb\n")
    refuse(r"\(names_file\); choose another folder", "run", *words, "--labels", labels)


@pytest.mark.slow
def test_a_lab_s_own_files_rerun_their_subject_alone(tmp_path):
    raw, own, out = (tmp_path / name for name in ("raw", "own", "out"))
    for subject in ("sub-1", "sub-2"):
        mask = add_series(raw, subject).phantom.mask
        write_labels(own / subject / f"dwi/{subject}_dseg.nii", mask)
    words = [raw, out, *LINEAR, "--derivatives", own]
    bids(*words)
    first = {name: x for name, x in results(out).items() if "sub-1" in name}
    mask[:9] = False
    path = save(own / "sub-2/dwi/sub-2_desc-brain_mask.nii.gz", mask.astype("u1"))
    (own / "sub-2/dwi/sub-2_leaveout.txt").write_text("4\n7\n")
    assert "1 done, 1 unchanged" in bids(*words).output
    assert first.items() <= results(out).items()

    bids(raw, out, "group")
    found = pd.read_csv(out / "group_regions.tsv", sep="\t").set_index(["participant_id", "index"])
    assert found["fa_mean"].isna().tolist() == [False, False, True, True, False, True]
    assert found.loc["sub-2", 2]["voxels"] == mask.sum()
    assert found["left_out_volumes"].tolist() == [0, 0, 0, 2, 2, 2]
    assert found.loc["sub-1", 1]["snr_lowest_b"] == float(table(out)["sub-1"]["snr_lowest_b"])
    assert "n/a" not in (out / "group_regions.tsv").read_text("utf-8")  # R would read it as text.

    path.unlink()  # A file that is gone may only have been forgotten.
    assert "--force" in bids(*words, status=1).output
    assert "has no rows for sub-2" in bids(raw, out, "group").output
    assert "sub-2" not in (out / "group_regions.tsv").read_text("utf-8")
