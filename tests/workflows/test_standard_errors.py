"""The standard errors against the scatter over repeated noise, where sigma varies threefold."""

import numpy as np
import pytest

from nccflow.workflows import init_dwi_wf
from tests.support.heads import Scan, make_head
from tests.support.moving import write_run
from tests.support.study import load, save
from tests.support.workflows import run, swapping_node

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::nccflow.DataWarning")]

# For each route: its options, and the range of the standard error over the true scatter.
ROUTES = {
    "raw": ({"denoise": False}, (0.85, 1.15)),
    "denoised": ({}, (1, 1.5)),
    "joined": ({"join": True}, (1, 1.5)),
    "corrected": ({"correct": True}, (1, 1.5)),
    "by the lab": ({"preproc": True}, (1, 1.5)),
}


def calibrate(folder, options, repeats=3, shape=(20, 24, 14)):
    """Return the ratios for FA and MD, in the quiet third of the head and in the noisy one."""
    head, rng, maps = make_head(shape, ((1000, 20),), 2), np.random.default_rng(0), []
    sigma = np.broadcast_to(np.geomspace(15, 75, shape[1])[:, None], shape)

    def scan(path):
        noise = rng.normal(0, sigma[..., None], (2, *head.signal.shape))
        data = np.hypot(head.signal + noise[0], noise[1]).astype("f4")
        return write_run(path, Scan(data, head.gtab, None, 0), head.affine, "j")

    mask = save(folder / "mask.nii", head.mask.astype("u1"), head.affine)
    for work in (folder / str(repeat) for repeat in range(repeats)):
        own = {"join": [scan(work / "b.nii")]} if "join" in options else {}
        own |= {"preproc": swapping_node()} if "preproc" in options else {}
        workflow = init_dwi_wf(**options | own, sh=False, report=False, num_threads=1)
        inputs = {"in_file": scan(work / "a.nii"), "mask_file": mask, "n_coils": 1}
        (files,) = run(workflow, work, ["out_files"], **inputs)
        names = (f"param-{x}_dwimap.nii.gz" for x in ("fa", "md", "fastd", "mdstd"))
        maps.append([load(next(x for x in files if x.endswith(name))) for name in names])
    values, errors = np.split(np.array(maps), 2, axis=1)
    white = head.mask & (values[:, 0].min(axis=0) > 0) & (values[:, 0].mean(axis=0) > 0.3)
    low, high = np.quantile(sigma[white], [1 / 3, 2 / 3])
    stated, scatter = np.mean(errors**2, axis=0), values.var(axis=0, ddof=1)
    parts = (white & (sigma <= low), white & (sigma >= high))
    return np.array([np.mean(scatter[:, x] / stated[:, x], axis=1) ** -0.5 for x in parts])


@pytest.mark.parametrize("route", ROUTES)
def test_standard_errors_follow_the_noise_across_the_head(tmp_path, route):
    options, (low, high) = ROUTES[route]
    ratios = calibrate(tmp_path, options)
    assert np.all((low < ratios) & (ratios < high)), ratios
