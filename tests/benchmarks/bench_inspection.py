"""The inspection on real brains: what it finds when they are spoilt, and when they are not."""

import tempfile
import time
import warnings
from collections import Counter

import numpy as np

import nccflow
from nccflow.masking._brain import brain_mask
from nccflow.noise import as_series, estimate_scales, rounding_step
from nccflow.runner import init_series_wf
from nccflow.workflows import run_workflow
from tests.benchmarks.harness import real_data, table, target
from tests.support.corruptions import SPOILERS, names_cause
from tests.support.scans import SCANS, SPOILT_SCANS, load_scan
from tests.support.valid_series import KINDS, sound_series

BRAINS = [name for name in SCANS if name not in ("water", "cima", "terra")]
SEEDS = 5


def _maps(data, gtab, size, mask):
    clean = nccflow.denoise(data, gtab=gtab, mask=mask, voxel_size=size)
    fit = nccflow.TensorModel(gtab).fit(clean, mask)
    return np.array([fit.fa[mask], fit.md[mask]])


def _has_scales(data, gtab):
    series = as_series(data, gtab, None, None)
    return not series.negative and estimate_scales(series, None, rounding_step(series)) is not None


def bench_spoilt():
    """Real brains, spoilt in each way

    Each of ten real brains gets each fault, at a random place. A fault is named if a finding is of
    its kind and lists its volumes. Otherwise the series is denoised and fitted, and the fault is
    harmless if the median voxel's FA and MD stay within 3% of those of the unspoilt series.
    The scan called multishell has only two slices, which are not neighbours.
    """
    outcomes, silent = {fault: Counter() for fault in SPOILERS}, []
    for seed, name in enumerate(BRAINS):
        data, gtab, size = load_scan(real_data(), name)
        mask, right = brain_mask(data, gtab, voxel_size=size), None
        for fault, spoil in SPOILERS.items():
            spoilt = spoil(data, gtab, np.random.default_rng(seed))
            found = nccflow.inspect_series(spoilt.data, spoilt.gtab, voxel_size=size)
            if names_cause(found, spoilt):
                outcomes[fault]["named"] += 1
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", nccflow.DataWarning)
                right = _maps(data, gtab, size, mask) if right is None else right
                maps = _maps(*found.select(spoilt.data, spoilt.gtab), size, mask)
            change = np.median(np.abs(maps - right) / np.maximum(right, 1e-9), axis=1).max()
            outcomes[fault]["harmless" if change <= 0.03 else "missed"] += 1
            if change > 0.03:
                kinds = ", ".join(finding.kind for finding in found.findings) or "none"
                silent.append((name, fault, f"{change:.1%}", kinds))
    columns = ("named", "harmless", "missed")
    rows = [(fault, *(counts[x] for x in columns)) for fault, counts in outcomes.items()]
    table(["Fault", *map(str.capitalize, columns)], rows)
    if silent:
        table(["Scan", "Missed fault", "Change", "Findings"], silent)
    total = len(BRAINS) * len(SPOILERS)
    target(f"every fault is named or harmless ({total - len(silent)} of {total})", not silent)


def bench_unspoilt():
    """Scans as they came, and sound simulated series

    The simulated series are adult, infant, ex vivo, spinal-cord, DSI and multi-shell ones, each
    with five seeds, with one and four coils, and at half and twice its usual noise. Unequal noise
    levels count as a finding.
    """
    rows = []
    for name in (*SCANS, *SPOILT_SCANS):
        data, gtab, size = load_scan(real_data(), name)
        found = nccflow.inspect_series(data, gtab, voxel_size=size).findings
        kinds = [x.kind + (f" ({x.size:.2g})" if x.size else "") for x in found]
        rows.append((name, ", ".join(kinds + ["noise"] * _has_scales(data, gtab)) or "none"))
    table(["Scan", "Findings, with their size in voxels or as a share"], rows)
    cases = [
        (kind, seed, n_coils, noise)
        for kind in KINDS
        for seed in range(1, SEEDS + 1)
        for n_coils, noise in ((1, 0.5), (1, 2), (4, 0.5), (4, 2))
    ]
    alarms = []
    for case in cases:
        series = sound_series(*case)
        kinds = [finding.kind for finding in nccflow.inspect_series(*series).findings]
        if kinds := kinds + ["noise"] * _has_scales(*series):
            alarms.append((*case, ", ".join(kinds)))
    if alarms:
        table(["Series", "Seed", "Coils", "Noise", "False alarm"], alarms)
    target(f"no false alarm ({len(alarms)} in {len(cases)} sound series)", not alarms)


def bench_share():
    """The inspection's share of a run

    The CPU time of the inspection, and that of the steps of `nccflow run` on one thread with warm
    caches. Starting Python is left out of both.
    """
    rows = []
    for name in ("philips", "philips", "prisma ap", "32dir"):  # The first run warms the caches.
        data, gtab, size = load_scan(real_data(), name)
        start = time.process_time()
        nccflow.inspect_series(data, gtab, voxel_size=size)
        middle = time.process_time()
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", nccflow.DataWarning)
            asked = {"in_file": real_data() / f"{SCANS[name][0]}.nii.gz", "num_threads": 1}
            workflow = init_series_wf(asked, folder)
            workflow.base_dir = folder
            run_workflow(workflow)
        own, whole = middle - start, time.process_time() - middle
        rows.append((name, own, whole, 100 * own / whole))
    table(["Scan", "Inspection, s", "Run, s", "Share, %"], rows[1:])
    most = max(row[-1] for row in rows[1:])
    target(f"the inspection takes under 3% of a run (at most {most:.1f}%)", most < 3)
