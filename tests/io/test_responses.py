import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nccflow import DataWarning, InputError
from nccflow.io import read_response, write_response
from nccflow.models import Response

WM = [[3545.0, 0, 0], [1827.5, -722.25, 146.5], [851.5, -680.25, 346.75]]
RESPONSE = Response(WM, [0, 1000, 3000], [4254.5, 1847, 494], [7090, 353.5, 0])
TEXT = "# Shells: 0,1000,3000\n3545 0 0\n1827.5 -722.25 146.5\n851.5 -680.25 346.75\n"


def read(tmp_path, *texts, encoding="utf-8"):
    paths = [tmp_path / f"{i}.txt" for i in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_bytes(text.encode(encoding))
    return read_response(*paths)


def test_three_tissues_come_back(tmp_path):
    paths = [tmp_path / f"{tissue}.txt" for tissue in ("wm", "gm", "csf")]
    write_response(RESPONSE, *paths)
    assert paths[0].read_text() == TEXT
    for name in ("wm", "gm", "csf", "shells"):
        np.testing.assert_array_equal(getattr(read_response(*paths), name), getattr(RESPONSE, name))


def test_two_files_are_white_matter_and_fluid(tmp_path):
    wm, second = tmp_path / "wm.txt", tmp_path / "second.txt"
    write_response(RESPONSE, wm, csf=second)
    back = read_response(wm, second)
    assert back.gm is None
    np.testing.assert_array_equal(back.csf, RESPONSE.csf)
    write_response(back, wm, second)
    np.testing.assert_array_equal(read_response(wm, csf=second).csf, RESPONSE.csf)
    with pytest.raises(InputError, match="give wm and csf="):
        write_response(RESPONSE, wm, second)
    np.savetxt(second, RESPONSE.gm)
    with pytest.warns(DataWarning, match="decays like tissue"):
        read_response(wm, second)


def test_one_shell_is_one_row_and_keeps_its_s0(tmp_path):
    write_response(RESPONSE, tmp_path / "wm.txt", shell=1000)
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "wm.txt"), WM[1])
    back = read_response(tmp_path / "wm.txt")
    assert back.S0 == RESPONSE.S0
    np.testing.assert_array_equal(back.to_tuple()[0], RESPONSE.to_tuple(1000)[0])


def test_dipys_forms_are_written(tmp_path):
    paths = [tmp_path / f"{tissue}.txt" for tissue in ("wm", "gm", "csf")]
    write_response(RESPONSE.to_multishell(4), *paths)
    assert paths[0].read_text() == TEXT
    np.testing.assert_array_equal(read_response(*paths).csf, RESPONSE.csf)

    write_response(RESPONSE.to_axsym(1000), paths[0])
    np.testing.assert_allclose(read_response(paths[0]).wm[:, :3], WM[:2])
    write_response(Response(WM[1], [1000]).to_axsym(), paths[0])
    assert read_response(paths[0]).S0 is None

    tensor = ([1.7e-3, 0.3e-3, 0.3e-3], 800)
    write_response(tensor, paths[0], shell=2000)
    np.testing.assert_allclose(
        np.hstack(read_response(paths[0]).to_tuple()), np.hstack(tensor), 1e-4
    )
    with pytest.raises(InputError, match="give shell="):
        write_response(tensor, paths[0])
    with pytest.raises(InputError, match="must be a Response"):
        write_response(np.array(WM), paths[0])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT.replace("\n", "\r\n"), "utf-16"),
        (TEXT.replace(" ", "\t"), "utf-8-sig"),
        (TEXT.replace(" ", ";").replace(".", ","), "utf-8"),
        (TEXT.replace("0,1000,3000", "5,999.6,3001\n# command_history: amp2response"), "utf-8"),
    ],
)
def test_other_spellings(tmp_path, text, encoding):
    response = read(tmp_path, text, encoding=encoding)
    np.testing.assert_array_equal(response.wm, WM)
    assert [response._row_of(b) for b in (0, 1000, 3000)] == [0, 1, 2]
    assert response.S0 == RESPONSE.S0


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["0.0017 0.0003 0.0003 1000"], "eigenvalues"),
        (["4254\n1847\n494"], "not the response of a fibre"),
        (["851 nan 346"], "not finite"),
        ([TEXT.replace("0,1000", "1000")], "names 2 shells but has 3 rows"),
        ([TEXT.replace("0,1000,3000", "0,3000,1000")], "do not increase"),
        ([TEXT.replace("1000", "many")], "not a list of numbers"),
        ([TEXT, TEXT, "3\n2\n1"], "not an isotropic response"),
        ([TEXT, "3\n2\n1", "3\n2"], "other shells"),
        ([TEXT, "3\n2\n1", "# Shells: 0,1000,2000\n3\n2\n1"], "other shells"),
        ([TEXT, "9\n1\n0", "3\n2\n1"], "then grey matter, then fluid"),
    ],
)
def test_refusals(tmp_path, texts, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, *texts)


@given(st.lists(st.tuples(st.integers(0, len(TEXT)), st.text("0159-.,;e#: \n", max_size=4))))
def test_a_damaged_file_is_refused_or_usable(tmp_path_factory, edits):
    text = TEXT
    for place, new in edits:
        text = text[:place] + new + text[place + 1 :]
    with contextlib.suppress(InputError):
        response = read(tmp_path_factory.mktemp("response"), text)
        assert np.isfinite(response.to_axsym().dwi_response).all()
        assert response.to_axsym().dwi_response[0] > 0
