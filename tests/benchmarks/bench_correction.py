import logging
import re
import tempfile
import time
import warnings
from copy import deepcopy
from dataclasses import replace
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.align import motion_correction
from dipy.core.gradients import reorient_bvecs
from scipy import ndimage

import nccflow
from nccflow.correction import (
    Alignment,
    Run,
    align_field_map,
    apply_alignment,
    estimate_alignment,
    estimate_field,
    gather_aligned,
)
from nccflow.correction._alignment import Volumes
from nccflow.correction._groups import make_groups
from nccflow.correction.slicewise import find_paths
from nccflow.simulate import add_noise
from tests.benchmarks.harness import real_data, require, run, table, target, timed
from tests.benchmarks.page import condensed
from tests.support.cords import scan_cord
from tests.support.field_maps import real_map
from tests.support.gliding import acquired, glides, slice_times
from tests.support.heads import acquire, make_head, pose_errors, random_poses
from tests.support.memory import run_measured
from tests.support.real_runs import (
    difference,
    displacements,
    fa_of,
    load_run,
    moved,
    restless_poses,
    shaken,
    sharpness,
)

_BRAINS = (
    *("brain_ap_pa/ap", "brain_ap_pa/pa", "brain_prisma/ap", "brain_prisma/hf"),
    *("brain_turned/straight", "brain_turned/turned", "brain_philips/dwi", "brain_32dir/dwi"),
)
_GROWTH = """
import sys, time, numpy as np, nccflow
from dipy.core.gradients import gradient_table
stored, repeats = np.load(sys.argv[1]), [int(x) for x in sys.argv[2:]]
small, affine = stored["data"], stored["affine"]
gtab = gradient_table(stored["bvals"], bvecs=stored["bvecs"])
nccflow.correct(small, gtab, affine=affine, phase_encoding="j")
shape, rng = np.multiply(small.shape, repeats), np.random.default_rng(0)
data, volumes = np.empty(shape, "f4", order="F"), np.arange(shape[3]) % small.shape[3]
for v, source in enumerate(volumes):
    large = np.kron(small[..., source], np.ones(repeats[:3], "f4"))
    data[..., v] = np.abs(large + 30 * rng.standard_normal(large.shape, "f4"))
gtab = gradient_table(gtab.bvals[volumes], bvecs=gtab.bvecs[volumes])
affine, start = affine / [*repeats[:3], 1], time.perf_counter()
nccflow.correct(data, gtab, affine=affine, phase_encoding="j")
print(time.perf_counter() - start)
"""


def noise_of(scan):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nccflow.DataWarning)
        return nccflow.estimate_noise(scan.data, scan.gtab, voxel_size=scan.voxel_size)


def widened(mask):
    return ndimage.binary_dilation(mask, iterations=4)


def denoised(scan, noise, mask):
    options = {"mask": widened(mask), "gtab": scan.gtab, "voxel_size": scan.voxel_size}
    return replace(scan, data=nccflow.denoise(scan.data, noise, **options))


def corrected(scan, noise, mask, field=None):
    alignment = estimate_alignment([scan], mask=mask, field=field)
    return apply_alignment([denoised(scan, noise, mask)], alignment)


def unwarped(scan, mask, field):
    return apply_alignment([scan], Alignment.still([scan], mask, field))


def one_image(scan, volume=0):
    return replace(scan, data=scan.data[..., volume], gtab=None)


def pyhysco(ap, pa):
    """Return PyHySCO's field in Hz, the time of its command, and that of its solver alone."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("pa.nii.gz", "ap.nii.gz", "out")]
        for scan, path in zip((pa, ap), paths, strict=False):
            nib.save(nib.Nifti1Image(scan.data[..., 0], scan.affine), path)
        command = ("pyhysco", *paths[:2], 2, "--output_dir", paths[2], "--correction", "jac")
        seconds, printed = timed(lambda: run(*command), repeats=1)
        faces = nib.load(f"{paths[2]}-EstFieldMap.nii.gz").get_fdata(dtype=np.float32)
    minutes, rest = re.search(r"total runtime:\s*(\d+) min ([\d.]+)", printed).groups()
    hertz = (faces[:, 1:] + faces[:, :-1]) / np.float32(2 * ap.voxel_size[1] * ap.readout_time)
    return hertz, seconds, 60 * int(minutes) + float(rest)


@condensed("", "whole brain", "deep", "sharpness")
def bench_opposite():
    """Two scans of one head with opposite phase encoding

    Each series of `brain_ap_pa` is denoised, and corrected with the other. This pair is tuning data
    for the field's smoothness. Cells are the difference of their FA over that without correction
    ({difference before} in the whole brain), within both masks and three voxels deeper. Blurring
    would lower it too, so sharpness is the 95th percentile of deep FA over that without correction.
    """
    require("pyhysco")
    scans = [load_run(real_data(), f"brain_ap_pa/{name}") for name in ("ap", "pa")]
    masks, noises = [scan.brain(None) for scan in scans], [noise_of(scan) for scan in scans]
    clean, mask = list(map(denoised, scans, noises, masks)), masks[0] & masks[1]
    whole, b0 = (
        [estimate_field([scans[k]], [pick(scans[1 - k])], mask=masks[k]) for k in (0, 1)]
        for pick in (lambda scan: scan, one_image)
    )
    results = {
        "PyHySCO's field alone": map(unwarped, clean, masks, [pyhysco(*scans)[0]] * 2),
        "nccflow's field alone, from b=0": map(unwarped, clean, masks, b0),
        "nccflow, given a reversed b=0 image": map(corrected, scans, noises, masks, b0),
        "nccflow, given the reversed series": map(corrected, scans, noises, masks, whole),
    }
    before, rows = [fa_of(x.data, x.gtab, mask) for x in clean], []
    for name, pair in results.items():
        after = [fa_of(x.data, x.gtab, mask) for x in pair]
        regions = mask, ndimage.binary_erosion(mask, iterations=3)
        ratios = [difference(*after, x) / difference(*before, x) for x in regions]
        rows.append([name, *ratios, min(map(sharpness, after, before, [mask] * 2))])
    table(["", "whole brain", "deep", "sharpness"], rows)
    table(["difference before"], [[f"{difference(*before, mask):.2f}"]])
    target(
        f"FA differs by at most 0.45 of the {difference(*before, mask):.2f} before",
        max(x[1] for x in rows[2:]) <= 0.45,
    )
    target("the sharpness is at least 0.97", min(x[3] for x in rows[2:]) >= 0.97)
    target("the field alone is no worse than PyHySCO's", rows[1][1] <= rows[0][1])


def bench_field_map():
    """A measured field map

    Each series of `brain_ap_pa` is denoised, and corrected with only the gradient-echo map of the
    same visit, as it lies and with its header moved by 6 mm and 3°. The difference of their FA and
    the sharpness are measured as for opposite scans. This map is development data.
    """
    scans = [load_run(real_data(), f"brain_ap_pa/{name}") for name in ("ap", "pa")]
    masks = [scan.brain(None) for scan in scans]
    clean = [denoised(x, noise_of(x), mask) for x, mask in zip(scans, masks, strict=True)]
    mask, rows = masks[0] & masks[1], []
    before = [fa_of(x.data, x.gtab, mask) for x in clean]
    for label, move in (("as it lies", (0, 0)), ("moved", (6, 3))):
        measured, after = real_map(real_data(), *move), []
        for scan, own, values in zip(scans, masks, clean, strict=True):
            field = align_field_map(measured, scan, mask=own)
            fixed = apply_alignment([values], estimate_alignment([scan], mask=own, field=field))
            after.append(fa_of(fixed.data, fixed.gtab, mask))
        sharp = min(sharpness(*pair, mask) for pair in zip(after, before, strict=True))
        rows.append([label, difference(*after, mask) / difference(*before, mask), sharp])
    table(["The map", "difference", "sharpness"], rows)
    target("at most 0.42 of the difference is left", rows[0][1] <= 0.42)
    target("and 0.46 if the map lies elsewhere", rows[1][1] <= 0.46)
    target("sharpness is kept", min(row[2] for row in rows) >= 0.98)


def bench_field():
    """The field, beside PyHySCO

    Both get the first b=0 image of each direction. The score is the difference of images that
    neither saw (the mean weighted, or the last b=0), over that without correction. `brain_ge_b0`
    did not set the field's smoothness. nccflow is timed on arrays; PyHySCO's command also loads
    PyTorch.
    """
    require("pyhysco")
    rows = []
    for name in ("brain_ap_pa", "brain_ge_b0"):
        scans = [load_run(real_data(), f"{name}/{x}") for x in ("ap", "pa")]
        (ap, pa), mask = map(one_image, scans), scans[0].brain(None)
        seconds, ours = timed(lambda ap=ap, pa=pa, mask=mask: estimate_field([ap], [pa], mask=mask))
        theirs, command, solver = pyhysco(ap, pa)
        unseen = [
            one_image(x, -1)
            if x.gtab is None
            else replace(x, data=x.data[..., 1:].mean(axis=3), gtab=None)
            for x in scans
        ]
        before = difference(*(x.data for x in unseen), mask)
        scores = [
            difference(*(unwarped(x, mask, f).data for x in unseen), mask) / before
            for f in (ours, theirs)
        ]
        rows.append([name, *scores, seconds, command, solver])
    table(["", "nccflow", "PyHySCO", "nccflow, s", "its command, s", "its solver, s"], rows)
    target("the field is no worse", all(row[1] <= row[2] for row in rows))
    ratio = min(row[4] / row[3] for row in rows)
    target(f"it is at least 5 times as fast as PyHySCO's command ({ratio:.1f})", ratio >= 5)


@condensed()
def bench_shaken():
    """Real brains with added motion

    In three scans (development data), volumes move by up to 2 mm and 2° on each axis, and three
    slices lose 70% of their signal. Correction leaves {nccflow} of the difference of FA from the
    original, which is processed alike, at a sharpness of {sharpness}. Added motion blurs a
    little, so no correction reaches 0.
    """
    rows = []
    for name in ("brain_ap_pa/pa", "brain_prisma/ap", "brain_turned/straight"):
        scan = load_run(real_data(), name)
        mask, noise, (data, gtab) = scan.brain(None), noise_of(scan), shaken(scan)
        pair = scan, replace(scan, data=data, gtab=gtab)
        clean = [denoised(x, noise, mask) for x in pair]
        ours = [corrected(x, noise, mask) for x in pair]
        before, after = ([fa_of(x.data, x.gtab, mask) for x in y] for y in (clean, ours))
        ratio = difference(*after, mask) / difference(*before, mask)
        rows.append([name, ratio, sharpness(after[1], before[0], mask)])
    table(["", "nccflow", "sharpness"], rows)
    target("FA differs by at most 0.40 of what it did", all(row[1] <= 0.4 for row in rows))


def bench_restless():
    """A restless head

    In 100 trials over eight real series (development data), the head takes a new pose at every
    third volume, of up to 9 mm and 9° on each axis. In every other trial that begins at once after
    the b=0 image. The truth is that pose after the one found in the series as it was acquired.
    Errors are root mean squares over the brain in mm: of the shell's mean pose, and of the worst
    volume.
    """
    rows = []
    for number, name in enumerate(_BRAINS):
        scan, errors = load_run(real_data(), name), []
        still = estimate_alignment([scan])
        for seed in range(1000 + number, 1100, len(_BRAINS)):
            poses = restless_poses(scan, 9, seed, first=(1, 3)[len(errors) % 2])
            found, true = estimate_alignment([moved(scan, poses)]), poses @ still.poses
            shell = np.linalg.solve(true, found.poses)[scan.bvals > 0].mean(axis=0)
            errors.append(
                [displacements(found, *x).max() for x in ((shell, np.eye(4)), (found.poses, true))]
            )
        rows.append(
            [
                name,
                len(errors),
                float(np.median(errors, axis=0)[0]),
                *np.max(errors, axis=0).tolist(),
            ]
        )
    table(["", "trials", "shell, median", "shell, largest", "volume, largest"], rows)
    target("every shell ends within 1 mm of b=0", max(row[3] for row in rows) < 1)


@condensed("", "bands", "as a whole", "by excitation", "bias as a whole", "bias", keys=2)
def bench_within_volume():
    """Motion within a volume

    During every third volume the head glides to a new pose of up to 3 mm and 3° on each axis, while
    interleaved slices are excited one or several at a time. Cells are the difference of FA from the
    original, which is corrected alike, over that without correction, and the bias of FA in white
    matter. Added motion blurs, which causes part of both. Nothing is denoised. `brain_turned` is
    development data, and the others are tuning data. A moving scan takes
    {time, moving} times the CPU time of the still one, and looking for motion in a still scan
    takes {time, still} of the time of its correction.
    """
    rows = []
    for seed, name in enumerate(
        ("brain_ap_pa/ap", "brain_prisma/hf", "brain_turned/straight", "brain_philips/dwi"), 30
    ):
        scan = replace(load_run(real_data(), name), slice_times=None)
        mask = scan.brain(None)

        def correct(x, repeats=1, mask=mask):
            seconds = []
            for _ in range(repeats):
                start = time.process_time()
                alignment = estimate_alignment([x], mask=mask, num_threads=1)
                fixed = apply_alignment([x], alignment, num_threads=1)
                seconds.append(time.process_time() - start)
            return min(seconds), fa_of(fixed.data, fixed.gtab, mask), alignment

        raw, (plain, truth, alignment) = fa_of(scan.data, scan.gtab, mask), correct(scan, 2)
        for bands in (1, 3 if scan.n_slices % 3 == 0 else 4):
            still = replace(scan, slice_times=slice_times(scan.n_slices, bands))
            moving = acquired(still, glides(still, seed=seed))
            seconds, ours, _ = correct(moving, 2)
            maps, search = (correct(replace(moving, slice_times=None))[1], ours), []
            for _ in range(3):  # Timed apart, since it is less than the scatter of the whole.
                volumes = Volumes([still], deepcopy(alignment))
                volumes.cached = {v: still.volume(v) for v in range(len(still))}  # As in use.
                start = time.process_time()
                for members in make_groups(volumes.measured(), volumes.bvals):
                    find_paths(volumes, members, 1)
                search.append(time.process_time() - start)
            before = difference(fa_of(moving.data, moving.gtab, mask), raw, mask)
            left = [difference(x, truth, mask) / before for x in maps]
            biases = [round(float((x - truth)[mask & (truth > 0.45)].mean()), 3) for x in maps]
            times = round(seconds / (plain + min(search)), 1), round(min(search) / plain, 2)
            rows.append([name, bands, *left, *biases, *times])
    names = ["as a whole", "by excitation", "bias as a whole", "bias"]
    table(["", "bands", *names, "time, moving", "time, still"], rows)
    target("FA differs by at most 0.26 of what it did", all(x[3] <= 0.26 for x in rows))
    target("a moving scan takes at most twice the time", all(x[6] <= 2 for x in rows))
    target("a still scan takes at most 10% longer", all(x[7] <= 0.1 for x in rows))


def bench_cord():
    """A spinal cord

    A simulated cord (development data) in 15 slices of 5 mm, with 5 volumes at b=0 and 30 at b=800,
    lies still or moves in the plane by up to 1.5 mm on each axis. It is not denoised. The figures
    are its mean FA, and the RMS error of FA against the same cord at rest, which has the same
    noise.
    """
    rows = []
    for snr, motion in product((5, 10), (0, 1.5)):
        rest, (scan, cord, shifts) = (scan_cord(snr=snr, motion=x, seed=20) for x in (0, motion))
        fixed = apply_alignment([scan], estimate_alignment([scan]))
        maps = [fa_of(x.data, x.gtab, cord) for x in (rest.run, scan, fixed)]
        errors = [difference(x, maps[0], cord) for x in maps[1:]]
        off = float(np.linalg.norm(fixed.motion[:, :3] - shifts, axis=1).max())
        rows.append([snr, motion, *(float(x[cord].mean()) for x in maps), *errors, off])
    names = ["FA at rest", "as acquired", "corrected", "error as acquired", "error corrected"]
    table(["SNR", "motion, mm", *names, "largest error of a shift, mm"], rows)
    target("the cord keeps its FA within 0.03", all(abs(x[4] - x[2]) < 0.03 for x in rows))
    target("a cord that moved gains", all(x[6] < x[5] for x in rows if x[1]))


@condensed()
def bench_denoising_in_motion():
    """Denoising a head that moves

    Added motion moves the noise too, which no scanner does. So here two corrected scans (tuning
    data for the denoiser) are moved first, by up to 3 mm and 3°, and get noise afterwards, down to
    SNR 4 and 8. The noise estimate that follows the head gives {sigma} times the true sigma, and an
    FA error of {error}. From the series as it was acquired, these are {raw sigma} and {raw error}.
    """
    rows = []
    for name, snr in product(("brain_ap_pa/pa", "brain_turned/straight"), (4, 8)):
        scan = load_run(real_data(), name)
        mask = scan.brain(None)
        still = corrected(scan, noise_of(scan), mask)
        data, gtab = shaken(replace(scan, data=still.data, gtab=still.gtab), size=3, dropouts=0)
        sigma = float(np.median(still.data[mask][:, 1:].mean(axis=1))) / snr
        clear, noisy = (replace(scan, data=x, gtab=gtab) for x in (data, add_noise(data, sigma)))
        alignment = estimate_alignment([noisy], mask=mask)
        at_rest = replace(noisy, data=gather_aligned(noisy, alignment, 0, mask=mask))
        noises = noise_of(at_rest), noise_of(noisy)
        truth, *fits = (
            nccflow.TensorModel(x.gtab).fit(x.data, mask=mask)
            for x in (
                apply_alignment([y], alignment)
                for y in (clear, *(denoised(noisy, noise, mask) for noise in noises))
            )
        )
        tissue = mask & (truth.md > 0.3e-3) & (truth.md < 1.2e-3)
        sigmas = [float(np.median(noise.sigma[mask])) / sigma for noise in noises]
        rows.append([name, snr, *sigmas, *(difference(x.fa, truth.fa, tissue) for x in fits)])
    table(["", "SNR", "sigma", "raw sigma", "error", "raw error"], rows)
    target(
        "following the head lowers the mean error of FA",
        sum(x[4] for x in rows) < sum(x[5] for x in rows),
    )


@condensed()
def bench_against_dipy():
    """Motion, beside DIPY

    On `brain_turned/straight` (development data), moved as above and denoised first, nccflow leaves
    {difference of FA|nccflow} of the difference at a sharpness of {sharpness|nccflow}. DIPY's
    default `motion_correction` leaves {difference of FA|DIPY} at {sharpness|DIPY}, against the raw
    or corrected original, whichever suits it. It takes {times as fast} times as long.
    """
    scan = load_run(real_data(), "brain_turned/straight")
    mask, noise, (data, gtab) = scan.brain(None), noise_of(scan), shaken(scan)
    clean = [denoised(x, noise, mask) for x in (scan, replace(scan, data=data, gtab=gtab))]

    logging.getLogger("dipy").setLevel(logging.WARNING)  # It logs to the standard output.

    def ours(x):
        return nccflow.correct(x.data, x.gtab, affine=x.affine, mask=mask, phase_encoding="j?")

    still, (seconds, fixed) = ours(clean[0]), timed(lambda: ours(clean[1]))
    slow, (image, moves) = timed(
        lambda: motion_correction(clean[1].data, gtab, affine=scan.affine), repeats=1
    )
    frame = np.eye(4)
    frame[:3, :3] = scan.axes
    turned = reorient_bvecs(
        gtab, np.stack([frame.T @ x @ frame for x in np.moveaxis(moves, 2, 0)[1:]], axis=2)
    )
    theirs = fa_of(image.get_fdata(dtype=np.float32), turned, mask)
    *before, still, fixed = (fa_of(x.data, x.gtab, mask) for x in (*clean, still, fixed))
    rows = [
        [
            name,
            min(difference(fa, x, mask) for x in (still, before[0])) / difference(*before, mask),
            sharpness(fa, before[0], mask),
            time,
        ]
        for name, fa, time in (("nccflow", fixed, seconds), ("DIPY", theirs, slow))
    ]
    table(["", "difference of FA", "sharpness", "seconds"], rows)
    table(["times as fast"], [[f"{slow / seconds:.0f}"]])
    target("FA differs less than after DIPY's", rows[0][1] < rows[1][1])
    target(f"it is at least 25 times as fast ({slow / seconds:.0f})", slow >= 25 * seconds)


@condensed()
def bench_known_truth():
    """A simulated head

    A head with 2.5 mm voxels (development data; b up to 3000, SNR {SNR}) moves by up to 3 mm and 3°
    on each axis, with 1% of eddy-current shear. The worst volume is off by {voxels} voxels and
    {degrees}° at the brain's centre. Of thirty slices that lose 30 to 60%, {lost slices found, %}%
    are found, and {intact slices replaced, %}% of the others are replaced. At rest, correction
    multiplies the FA error by {at rest}.
    """
    rows = []
    for seed, (shells, snr) in enumerate(
        [(((1000, 20),), 8), (((3000, 24),), 4), (((1000, 10), (3000, 20)), 4)], 10
    ):
        head, rng = make_head((68, 80, 56), shells, 2, seed=seed), np.random.default_rng(seed)
        lost = np.zeros((head.signal.shape[3], 56), bool)
        lost[rng.integers(2, len(lost), 30), rng.integers(10, 45, 30)] = True
        losses = [(*where, rng.uniform(0.3, 0.6)) for where in np.argwhere(lost)]
        scan = acquire(
            head, random_poses(head, 3, seed), snr=snr, eddy=0.01, losses=losses, seed=seed
        )
        found = estimate_alignment([Run(scan.data, scan.gtab, head.affine, phase_encoding="j")])
        errors = np.max(pose_errors(head, found.poses, scan.poses), axis=1).tolist()
        noise = nccflow.NoiseModel(scan.sigma)
        still = Run(add_noise(head.signal, scan.sigma), head.gtab, head.affine, phase_encoding="j")
        truth = nccflow.TensorModel(head.gtab).fit(head.signal, mask=head.mask)
        after, before = (
            difference(fa_of(x.data, x.gtab, head.mask), truth.fa, head.mask & (truth.md < 1.2e-3))
            for x in (corrected(still, noise, head.mask), denoised(still, noise, head.mask))
        )
        shares = [100 * float(found.lost[x].mean()) for x in (lost, ~lost)]
        rows.append(
            [", ".join(f"{n} at b={b}" for b, n in shells), snr, *errors, *shares, after / before]
        )
    table(
        [
            "",
            "SNR",
            "voxels",
            "degrees",
            "lost slices found, %",
            "intact slices replaced, %",
            "at rest",
        ],
        rows,
    )
    voxels, degrees, hits, false, harm = np.array([row[2:] for row in rows]).T
    target("motion is within 0.2 voxel and 0.3°", voxels.max() <= 0.2 and degrees.max() <= 0.3)
    target(
        "95% of lost slices are found, and under 0.5% of intact ones replaced",
        hits.min() >= 95 and false.max() < 0.5,
    )
    target("the FA error of a head at rest grows by under 5%", harm.max() < 1.05)


@condensed()
def bench_growth():
    """Time and memory of the correction

    `nccflow.correct` takes {seconds|96x96x60x64} s and {peak GB|96x96x60x64} GB on 96x96x60x64
    values. Ten times the voxels take {seconds|192x192x150x64} s and {peak GB|192x192x150x64} GB,
    and ten times the volumes {seconds|96x96x60x640} s and {peak GB|96x96x60x640} GB.
    """
    head = make_head((48, 48, 30), ((1000, 60),), 4)
    scan, rows = acquire(head, random_poses(head, 2), eddy=0.01, snr=1000), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "head.npz")
        np.savez(
            path, data=scan.data, affine=head.affine, bvals=scan.gtab.bvals, bvecs=scan.gtab.bvecs
        )
        for repeats in ((2, 2, 2, 1), (4, 4, 5, 1), (2, 2, 2, 10)):
            (seconds,), peak = run_measured(_GROWTH, path, *repeats)
            shape = np.multiply(scan.data.shape, repeats)
            rows.append(
                ["x".join(map(str, shape)), 4e-9 * shape.prod(), float(seconds), 1e-9 * peak]
            )
    table(["series", "GB as float32", "seconds", "peak GB"], rows)
    target(
        "ten times the series takes at most 12 times as long",
        all(row[2] <= 12 * rows[0][2] for row in rows),
    )
    target(
        "the peak is under 4 times the series plus 0.5 GB",
        all(row[3] < 4 * row[1] + 0.5 for row in rows),
    )
