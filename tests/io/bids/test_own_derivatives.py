"""Which of a lab's files serve a series, in the layouts of the tools that write them."""

import pytest

from nccflow import InputError
from nccflow.io.bids import find_derivatives, find_series, join_series, read_leave_out
from tests.support.dataset import add_series

MNI = "sub-1/anat/sub-1_space-MNI152NLin2009cAsym"
SMRIPREP = [
    *(f"{MNI}_{x}.nii.gz" for x in ("dseg", "desc-preproc_T1w", "desc-brain_mask")),
    *(f"sub-1/anat/sub-1_{x}.nii.gz" for x in ("dseg", "desc-preproc_T1w", "desc-brain_mask")),
    *(f"sub-1/anat/sub-1_desc-{x}_dseg.nii.gz" for x in ("aseg", "aparcaseg")),
    *("dseg.tsv", "desc-aparcaseg_dseg.tsv"),
]
FREESURFER = [
    f"{subject}/mri/{name}.mgz"
    for subject in ("sub-1_ses-a", "sub-1_ses-b", "sub-1_ses-a.long.sub-1", "sub-10")
    for name in ("aparc+aseg", "wmparc", "orig", "nu")
]


def found(folder, files, segmentation=None):
    for name in ("raw/sub-1/ses-a/dwi/sub-1_ses-a_run-1_dwi.nii", *(f"own/{x}" for x in files)):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    (series,), _ = find_series(folder / "raw", {})
    ports = find_derivatives(series, [folder / "own"], segmentation)
    return [str(path.relative_to(folder)).removeprefix("own/") for (path,) in ports.values()]


def test_smriprep(tmp_path):
    labels, t1 = (f"sub-1/anat/sub-1_desc-{x}.nii.gz" for x in ("{}_dseg", "preproc_T1w"))
    assert found(tmp_path, SMRIPREP) == [labels.format("aparcaseg"), SMRIPREP[-1], t1]
    assert found(tmp_path, [], "aseg") == [labels.format("aseg"), t1]
    assert found(tmp_path, [], "dseg") == ["sub-1/anat/sub-1_dseg.nii.gz", "dseg.tsv", t1]
    assert found(tmp_path, [], "wmparc") == []


def test_nothing_in_another_space_is_taken(tmp_path):
    other = "sub-1/ses-a/dwi/sub-1_ses-a_space-"
    files = [*SMRIPREP[:3], f"{other}ACPC_desc-brain_mask.nii", f"{other}MNI152Lin_dseg.nii"]
    assert found(tmp_path, files) == []


def test_freesurfer(tmp_path):
    own, table = "sub-1_ses-a/mri/{}.mgz".format, "FreeSurferColorLUT.txt"
    assert found(tmp_path, [*FREESURFER, table]) == [own("aparc+aseg"), table, own("nu")]
    assert found(tmp_path, [], "wmparc")[0] == own("wmparc")


def test_files_on_the_series_need_no_t1_and_must_name_that_series(tmp_path):
    start = "sub-1/ses-a/dwi/sub-1_ses-a_"
    masks = [f"{start}{x}_mask.nii" for x in ("run-1_desc-brain", "run-2", "desc-brain", "desc-wm")]
    files = [*SMRIPREP, *masks, f"{start}dseg.nii", f"{start}run-2_leaveout.txt"]
    assert found(tmp_path, files) == [masks[0], f"{start}dseg.nii", "dseg.tsv"]


def test_labels_of_another_session_lie_on_its_raw_t1_and_doubt_is_refused(tmp_path):
    labels, t1 = (f"sub-1/ses-b/anat/sub-1_ses-b_{x}.nii" for x in ("seg-hand_dseg", "T1w"))
    with pytest.raises(InputError, match="has no T1w image"):
        found(tmp_path, [labels])
    assert found(tmp_path, [f"../raw/{t1}"]) == [labels, f"raw/{t1}"]
    with pytest.raises(InputError, match="choose one with --segmentation"):
        found(tmp_path, [labels.replace("hand", "other")])


def test_the_lists_of_joined_runs_are_counted_through_all(tmp_path):
    for run in (1, 2):
        add_series(tmp_path, f"sub-1_run-{run}", shape=(4, 4, 4))
    (series,) = join_series(find_series(tmp_path, {})[0], all_runs=True)
    for stem, text in {"sub-1": "31", "sub-1_run-1": "# none\n", "sub-1_run-2": "0, 3"}.items():
        (path := tmp_path / f"sub-1/dwi/{stem}_leaveout.txt").write_text(text)
    lists = find_derivatives(series, [tmp_path], None)["leave_out"]
    assert sorted(read_leave_out(lists, series)) == [16, 19, 31]
    for text in ("16", "-1", "1.5"):
        path.write_text(text)
        with pytest.raises(InputError, match="from 0 to 15"):
            read_leave_out(lists, series)
