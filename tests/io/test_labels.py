import nibabel as nib
import numpy as np
import pytest

from nccflow import InputError
from nccflow.io import find_label_names, read_label_names, read_labels
from tests.support.study import AFFINE


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\n2\tLeft WM\n17\tb\n",
        "color\tname\tindex\r\n#ff0000\tLeft WM\t2\r\n# c\r\n\r\nn/a\tb\t17.0\r\n",
        '\ufeffOur atlas\n"Index";"Name";\n2;"Left WM";\n;;\n17;b;\n',
        "#$Id\n#No. Label Name: R G B A\n\n2   Left WM  245 245 245 0\n17\tb 1 2 3 0 # c\n",
    ],
)
def test_names_are_read_as_people_save_them(tmp_path, text):
    (tmp_path / "names").write_bytes(text.encode())
    assert read_label_names(tmp_path / "names") == {2: "Left WM", 17: "b"}


@pytest.mark.parametrize(
    ("cause", "text"),
    [
        ("names no region", "index\tname\n"),
        ("on line 2", "index\tname\n1.5\ta\n"),
        ("names 1 again on line 3", "index\tname\n1\ta\n1\tb\n"),
        ("3 cells on line 2", "index name\n1 Left WM\n"),
        ("on line 1", "a\nb\n"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, cause, text):
    (tmp_path / "names").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_label_names(tmp_path / "names")


def test_freesurfer_s_format_keeps_large_labels_and_finds_its_table(tmp_path, monkeypatch):
    path, labels = tmp_path / "a/b/c/aseg.mgz", np.full((3, 4, 5), 2**24 + 1, "i4")
    path.parent.mkdir(parents=True)
    nib.MGHImage(labels, AFFINE).to_filename(path)
    found, grid = read_labels(path)
    assert np.array_equal(found, labels) and np.allclose(grid.affine, AFFINE, atol=1e-4)
    monkeypatch.setenv("FREESURFER_HOME", str(tmp_path))
    (tmp_path / "FreeSurferColorLUT.txt").touch()
    assert find_label_names(path) == tmp_path / "FreeSurferColorLUT.txt"
    assert find_label_names(path.with_suffix(".nii")) is None
    for content in (path.read_bytes()[:60], b"text", b""):
        path.write_bytes(content)
        with pytest.raises(InputError, match="aseg"):
            read_labels(path)
