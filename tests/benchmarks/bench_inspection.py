"""What the inspection finds in real scans, with and without added faults."""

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
from tests.benchmarks.page import condensed
from tests.support.corruptions import CORRUPTIONS, names_cause
from tests.support.scans import CORRUPTED_SCANS, SCANS, load_scan
from tests.support.valid_series import KINDS, valid_series

BRAINS = [name for name in SCANS if name not in ("water", "cima", "terra")]
SEEDS = 5


def _maps(data, gtab, size, mask):
    clean = nccflow.denoise(data, gtab=gtab, mask=mask, voxel_size=size)
    fit = nccflow.TensorModel(gtab).fit(clean, mask)
    return np.array([fit.fa[mask], fit.md[mask]])


def _has_scales(data, gtab):
    series = as_series(data, gtab, None, None)
    return not series.negative and estimate_scales(series, None, rounding_step(series)) is not None


@condensed("Scan", "Missed fault", "Change", "Findings", keys=2)
def bench_corrupted():
    """Real scans with added faults

    Each of ten brain scans (development data; some are of one head) gets 30 faults in turn, such as
    empty volumes, a wrong table, drift, lost slices and motion. Of these {Faults}, the inspection
    names {All named} with their volumes. It misses {All missed} that change the median voxel's FA
    or MD by over 3%. The scan multishell has only two slices, which are not neighbours.
    """
    outcomes, silent = {fault: Counter() for fault in CORRUPTIONS}, []
    for seed, name in enumerate(BRAINS):
        data, gtab, size = load_scan(real_data(), name)
        mask, right = brain_mask(data, gtab, voxel_size=size), None
        for fault, corrupt in CORRUPTIONS.items():
            corrupted = corrupt(data, gtab, np.random.default_rng(seed))
            found = nccflow.inspect_series(corrupted.data, corrupted.gtab, voxel_size=size)
            if names_cause(found, corrupted):
                outcomes[fault]["named"] += 1
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", nccflow.DataWarning)
                right = _maps(data, gtab, size, mask) if right is None else right
                maps = _maps(*found.select(corrupted.data, corrupted.gtab), size, mask)
            change = np.median(np.abs(maps - right) / np.maximum(right, 1e-9), axis=1).max()
            outcomes[fault]["harmless" if change <= 0.03 else "missed"] += 1
            if change > 0.03:
                kinds = ", ".join(finding.kind for finding in found.findings) or "none"
                silent.append((name, fault, f"{change:.1%}", kinds))
    columns = ("named", "harmless", "missed")
    rows = [(fault, *(counts[x] for x in columns)) for fault, counts in outcomes.items()]
    table(["Fault", *map(str.capitalize, columns)], rows)
    table(["Scan", "Missed fault", "Change", "Findings"], silent)
    total = len(BRAINS) * len(CORRUPTIONS)
    named = sum(counts["named"] for counts in outcomes.values())
    table(["Faults", "All named", "All missed"], [[total, named, len(silent)]])
    target(f"every fault is named or harmless ({total - len(silent)} of {total})", not silent)


@condensed()
def bench_valid():
    """Series without added faults

    There are {False alarms} false alarms, unequal noise levels included, in {Valid series}
    simulated adult, infant, ex vivo, spinal-cord, DSI and multi-shell series (development data),
    with N of 1 and 4, at half and twice the usual noise.

    Some real scans do have findings, with sizes in voxels or as a share: {Findings|32dir} in 32dir,
    {Findings|prisma hf} in prisma hf, {Findings|ap} in ap, {Findings|pa} in pa,
    {Findings|quantised} in quantised, and {Findings|dropout} in dropout. Those of eddy currents are
    notes.
    """
    rows = []
    for name in (*SCANS, *CORRUPTED_SCANS):
        data, gtab, size = load_scan(real_data(), name)
        found = nccflow.inspect_series(data, gtab, voxel_size=size).findings
        kinds = [x.kind + (f" ({x.size:.2g})" if x.size else "") for x in found]
        rows.append((name, ", ".join(kinds + ["noise"] * _has_scales(data, gtab)) or "none"))
    table(["Scan", "Findings"], rows)
    cases = [
        (kind, seed, n_coils, noise)
        for kind in KINDS
        for seed in range(1, SEEDS + 1)
        for n_coils, noise in ((1, 0.5), (1, 2), (4, 0.5), (4, 2))
    ]
    alarms = []
    for case in cases:
        series = valid_series(*case)
        kinds = [finding.kind for finding in nccflow.inspect_series(*series).findings]
        if kinds := kinds + ["noise"] * _has_scales(*series):
            alarms.append((*case, ", ".join(kinds)))
    if alarms:
        table(["Series", "Seed", "Coils", "Noise", "False alarm"], alarms)
    table(["Valid series", "False alarms"], [[len(cases), len(alarms)]])
    target(f"no false alarm ({len(alarms)} in {len(cases)} valid series)", not alarms)


@condensed()
def bench_share():
    """The inspection's share of a run

    On three real scans, it takes {Share, %}% of the CPU time of the steps of `nccflow run`.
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
