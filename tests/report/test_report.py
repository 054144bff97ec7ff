import base64
import io
import json
import os
import re
import subprocess

import nibabel as nib
import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

from nccflow.cli import main
from nccflow.io._images import Grid
from nccflow.report._slices import Scale, View
from tests.support.study import STORAGES, write_study

NAME = "Zoë <script>&_dwi"


def _run(dwi, out, *flags):
    result = CliRunner().invoke(main, ["run", str(dwi), str(out), *flags], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    (page,) = out.glob("*_report.html")
    return page, result.output


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    return _run(write_study(folder, NAME).dwi, folder / "out")[0]


def test_names_stay_text_and_the_steps_are_cited(page):
    html = page.read_text(encoding="utf-8")
    assert "<script" not in html
    assert "<h1>Zoë &lt;script&gt;&amp;</h1>" in html
    assert all(author in html for author in ("Varadarajan D", "Gavish M", "Koay CG, Chang"))
    assert "Tournier" not in html


@pytest.mark.needs("chromium")
def test_the_page_loads_without_requests_or_errors(page, tmp_path):
    """The page's own policy blocks each request, which the console then reports."""

    def console(path):
        flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
        flags += "disable-component-update disable-sync enable-logging=stderr dump-dom"
        flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = ["chromium", *(f"--{flag}" for flag in flags.split())]
        command += [f"--user-data-dir={tmp_path / path.stem}", path.as_uri()]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
        assert 'id="methods"' in done.stdout
        return [line for line in done.stderr.splitlines() if ":CONSOLE" in line]

    html = page.read_text(encoding="utf-8")
    assert all(url.startswith(("data:", "#")) for url in re.findall(r'(?:src|href)="(.*?)"', html))
    assert console(page) == []
    corrupted = tmp_path / "corrupted.html"
    corrupted.write_text(html.replace("<main>", '<main><img src="other.png">'), encoding="utf-8")
    assert console(corrupted)


@pytest.mark.parametrize(
    ("study", "flags", "present", "absent"),
    [
        ({}, ["--no-denoise"], "Stein CM (1981)", "Gavish"),
        ({}, ["--sigma", "40", "--n-coils", "1"], "no air had to be measured", "Veraart"),
        ({}, ["--already-denoised"], "not denoised in this run", 'id="noise"'),
        ({"shells": ((1000, 3),)}, [], "tensor fit was skipped", 'id="tensors"'),
        ({}, ["--csd"], "Voxels of the response: white matter", "Tissue fractions"),
        ({"shape": (24, 24, 1), "shells": ((1000, 298),)}, ["--no-denoise"], "300 volumes", ">S<"),
    ],
)
def test_the_page_tells_what_ran(tmp_path, study, flags, present, absent):
    page, _ = _run(write_study(tmp_path, **study).dwi, tmp_path / "out", *flags)
    html = page.read_text(encoding="utf-8")
    assert present in html
    assert absent not in html


@pytest.mark.parametrize("shells", [((2000, 30),), ((1000, 15), (2500, 15))])
def test_the_page_shows_the_tissues_that_the_shells_separate(tmp_path, shells):
    dwi = write_study(tmp_path, shells=shells).dwi
    page, _ = _run(dwi, tmp_path / "out", "--csd", "--multi-tissue", "--sh-order", "4")
    html = page.read_text(encoding="utf-8")
    assert all(words in html for words in ("Tissue fractions", "response: fluid", "Jeurissen B"))
    has_grey = len(shells) > 1
    assert bool(list(page.parent.glob("*csd_param-gm_dwimap.nii.gz"))) == has_grey
    assert ("response: grey matter" in html) == has_grey
    assert ("only white matter and fluid are separated" in html) != has_grey


@pytest.mark.parametrize("storage", ["LAS", "RAS", "PSL"])
def test_the_labels_match_the_picture(storage):
    grid = Grid((10, 12, 14), STORAGES[storage])
    world = nib.affines.apply_affine(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))
    view = View(grid, np.ones(grid.shape, bool))
    for where in view.few:
        for axis in {0, 1, 2} - {where[0]}:
            tile = view.tile(world[..., axis], Scale(-50, 50), where)
            shown = np.array(Image.open(io.BytesIO(base64.b64decode(tile.png))))
            end = tile.sides.index("RAS"[axis])
            assert end in (0, 2)
            assert shown[0, 0] > (shown[0, -1] if end == 0 else shown[-1, 0])


def test_a_flipped_axis_is_reported_everywhere(real_data, tmp_path):
    scan, bvec = real_data / "brain_prisma", tmp_path / "flipped.bvec"
    np.savetxt(bvec, np.loadtxt(scan / "ap.bvec") * [[1], [-1], [1]])
    flags = ("--bvec", str(bvec), "--already-denoised", "--tensor-format", "mrtrix")
    page, output = _run(scan / "ap.nii.gz", tmp_path / "out", *flags)
    sidecar = json.loads(page.with_suffix(".json").read_text())
    assert sidecar["GradientCheck"]["Best"] == "x,-y,z"
    for text in (output, page.read_text(encoding="utf-8"), " ".join(sidecar["Warnings"])):
        assert "after flipping y in the bvec file" in text
