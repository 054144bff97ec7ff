import subprocess

import nibabel as nib
import numpy as np
import pytest
from click.testing import CliRunner

from nccflow.cli import main
from tests.support.study import load


def run(dwi, out, *flags):
    result = CliRunner().invoke(main, ["run", str(dwi), str(out), *flags], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    affine = nib.load(dwi).affine
    for path in out.glob("*.nii.gz"):
        image = nib.load(path)
        assert np.isfinite(image.dataobj).all(), path
        np.testing.assert_allclose(image.affine, affine, atol=1e-4)
    fa = load(find(out, "param-fa_dwimap"))
    assert fa.min() >= 0 and 0 < fa.max() <= 1
    return fa


def find(out, suffix):
    (path,) = out.glob(f"*{suffix}.nii.gz")
    return path


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("brain_multishell/dwi", 0.5, 1.0),
        ("brain_philips/dwi", 0.6, 1.1),
        ("brain_quantised/dwi", 0.4, 1.0),
        ("phantom_sos/cima", 0.5, 3.5),
        ("phantom_sos/terra", 0.0, 3.5),
        ("water/part1", 1.7, 2.2),
    ],
)
def test_every_scan_runs_with_no_option_and_a_plausible_md(real_data, tmp_path, name, low, high):
    run(real_data / f"{name}.nii.gz", tmp_path)
    inside = load(find(tmp_path, "brain_mask")) > 0
    assert low < 1e3 * np.median(load(find(tmp_path, "tensor_param-md_dwimap"))[inside]) < high


@pytest.fixture(scope="module")
def prisma(real_data, tmp_path_factory):
    out = tmp_path_factory.mktemp("prisma")
    return out, run(real_data / "brain_prisma/ap.nii.gz", out, "--tensor-format", "mrtrix")


@pytest.mark.needs("dwi2tensor", "tensor2metric")
def test_directions_agree_with_dwi2tensor(prisma, tmp_path):
    out, fa = prisma
    series = find(out, "denoised_dwi")
    table = [str(series).replace(".nii.gz", ending) for ending in (".bvec", ".bval")]
    theirs = tmp_path / "theirs.nii"
    options = ["-quiet", "-mask", find(out, "brain_mask")]
    subprocess.run(["dwi2tensor", series, theirs, "-fslgrad", *table, *options], check=True)
    directions = []
    for number, tensor in enumerate([find(out, "diffusivity_dwimap"), theirs]):
        path = tmp_path / f"v{number}.nii"
        command = ["tensor2metric", tensor, "-vector", path, "-modulate", "none", *options]
        subprocess.run(command, check=True)
        np.testing.assert_allclose(nib.load(path).affine, nib.load(series).affine, atol=1e-3)
        directions.append(load(path)[fa > 0.4])
    cosines = np.abs(np.sum(directions[0] * directions[1], axis=-1))
    assert np.degrees(np.arccos(np.nanmedian(cosines))) < 3


@pytest.mark.parametrize(
    "box", [np.s_[28:33, 48:53, 29:32], np.s_[47:52, 47:52, 21:25]], ids=["genu", "splenium"]
)
def test_the_corpus_callosum_is_red(prisma, box):
    out, fa = prisma
    colours = load(find(out, "colorfa_dwimap"))[box][fa[box] > 0.5]
    assert len(colours) > 25
    assert np.mean(colours.argmax(axis=-1) == 0) > 0.9


def test_the_residual_holds_no_anatomy(prisma):
    out, _ = prisma
    inside = load(find(out, "brain_mask")) > 0
    residual, clean = (load(find(out, f"{name}_dwi"))[inside] for name in ("residual", "denoised"))
    scaled = residual / load(find(out, "sigma_dwimap"))[inside][:, None]
    for volume in range(clean.shape[1]):
        assert abs(np.corrcoef(scaled[:, volume], clean[:, volume])[0, 1]) < 0.2
