"""Constrained spherical deconvolution beside dwi2fod."""

import os
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.data import default_sphere
from dipy.reconst.shm import convert_sh_descoteaux_tournier

from nccflow import read_gradients
from nccflow.io import write_response
from nccflow.masking import brain_mask
from nccflow.models import estimate_response, fit_csd
from nccflow.models.sh import order_of
from nccflow.simulate import add_noise, make_phantom
from tests.benchmarks.harness import real_data, require, run, table, target

WHITE = 0.5 / np.sqrt(4 * np.pi)  # The first coefficient at half the density of the response.


def _scans():
    phantom = make_phantom((32, 32, 12), shells=[(1000, 30), (2000, 30), (3000, 36)])
    yield "phantom, three shells", add_noise(phantom.signal, 15.0), phantom.gtab, phantom.mask
    for name in ("brain_multishell", "brain_32dir"):
        folder = real_data() / name
        image = nib.load(folder / "dwi.nii.gz")
        data, gtab = image.get_fdata(dtype="f4"), read_gradients(*sorted(folder.glob("dwi.bv*")))
        if (folder / "mask.nii.gz").exists():
            mask = nib.load(folder / "mask.nii.gz").get_fdata() > 0
        else:
            mask = brain_mask(data, gtab, voxel_size=image.header.get_zooms()[:3])
        yield f"`{name}`", data, gtab, mask


def _compare(data, gtab, response, *options):
    """Return nccflow's ODFs, dwi2fod's, and the CPU microseconds a voxel that each took."""
    fit_csd(data[:2], gtab, response)
    start = time.process_time()
    ours = fit_csd(data, gtab, response, num_threads=1)
    seconds = [time.process_time() - start]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        nib.Nifti1Image(np.float32(data[:, None, None]), np.eye(4)).to_filename(folder / "dwi.nii")
        np.savetxt(folder / "dwi.b", np.column_stack([gtab.bvecs, gtab.bvals]))
        np.savetxt(folder / "sphere.txt", np.c_[default_sphere.phi, default_sphere.theta])
        write_response(response, **{tissue: folder / f"{tissue}.txt" for tissue in ours})
        pairs = [folder / f"{tissue}.{kind}" for tissue in ours for kind in ("txt", "nii")]
        orders = ",".join(str(order_of(image.shape[1])) for image in ours.values())
        command = ["dwi2fod", "msmt_csd" if len(ours) > 1 else "csd", folder / "dwi.nii", *pairs]
        command += ["-grad", folder / "dwi.b", "-lmax", orders, "-nthreads", 0, "-quiet"]
        start = sum(os.times()[2:4])
        run(*command, *(option.format(folder) for option in options))
        seconds.append(sum(os.times()[2:4]) - start)
        theirs = convert_sh_descoteaux_tournier(nib.load(pairs[1]).get_fdata()[:, 0, 0])
    return ours["wm"], theirs, [1e6 * x / len(data) for x in seconds]


def _difference(ours, theirs):
    white = theirs[:, 0] > WHITE
    norms = np.linalg.norm([ours[white] - theirs[white], theirs[white]], axis=-1)
    return float(np.median(norms[0] / norms[1]))


def _sample(data, mask, count):
    return np.random.default_rng(0).permutation(data[mask])[:count]


def bench_multi_tissue():
    """Multi-tissue deconvolution against dwi2fod msmt_csd

    Both get the same 2000 voxels, responses and order (tuning data). Times are CPU microseconds a
    voxel. The difference is the median relative norm of the fibre ODFs where white matter's density
    is above a half. Most of it comes from the directions in which each tool forbids negative
    amplitudes: the last column gives `dwi2fod` those of nccflow.
    """
    require("dwi2fod")
    rows = []
    for name, data, gtab, mask in _scans():
        response = estimate_response(data, gtab, mask=mask, multi_tissue=True)
        sample, tissues = _sample(data, mask, 2000), min(len(response.wm), 3)
        ours, theirs, (fast, slow) = _compare(sample, gtab, response)
        same = _compare(sample[:500], gtab, response, "-directions", "{}/sphere.txt")
        apart, left = _difference(ours, theirs), _difference(*same[:2])
        rows.append([name, tissues, round(fast), round(slow), f"{apart:.1%}", f"{left:.1%}"])
        if tissues == 3:
            target(f"{name}: 10 times as fast as dwi2fod ({slow / fast:.1f})", slow > 10 * fast)
            target(f"{name}: within 5% of dwi2fod ({apart:.1%})", apart < 0.05)
    table(["scan", "tissues", "nccflow", "dwi2fod", "difference", "with the same directions"], rows)


def bench_single_tissue():
    """Single-tissue deconvolution against dwi2fod csd

    Both get the same 6000 voxels, response and order. Times are CPU microseconds a voxel.
    """
    require("dwi2fod")
    rows = []
    for name, data, gtab, mask in _scans():
        response = estimate_response(data, gtab, mask=mask)
        ours, _, (fast, slow) = _compare(_sample(data, mask, 6000), gtab, response)
        rows.append([name, order_of(ours.shape[1]), round(fast), round(slow)])
        target(f"{name}: as fast as dwi2fod ({slow / fast:.1f} times)", slow > fast)
    table(["scan", "order", "nccflow", "dwi2fod"], rows)
