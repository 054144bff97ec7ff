"""The steps that handle a series without a method of their own: reading it, passing it on."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nccflow.core import B0_THRESHOLD, CORRECTED, CORRECTED_MASK, CORRECTED_SIGMA, MASK, NORM_RULES
from nccflow.steps._csd import is_single_tissue
from nccflow.steps._step import (
    ListOf,
    Measure,
    Memory,
    Number,
    Option,
    Options,
    Results,
    Step,
    Task,
)

BY_THE_LAB = "Denoised series after the lab's own correction"


def _table(name: str, flag: str, text: str) -> Option:
    """The table that is read is one setting, whether it was named or found beside the image."""
    return Option(name, Path, text, flag=flag, is_port=True, setting="gradients")


def _count_volumes(results: Results, mask: Any) -> float:
    return results.series.image.n_volumes


def _measure_mask(results: Results, mask: Any) -> float:
    voxel_size = results.grid(results.fitted_mask).voxel_size
    return results.mask(results.fitted_mask).sum() * math.prod(voxel_size) / 1000


def _correlate_neighbours(results: Results, mask: Any) -> float | None:
    from nccflow.inspection import neighbour_correlation

    gtab, image = results.series.gtab, results.series.image
    return None if gtab is None else neighbour_correlation(image.read(), gtab, mask)


def _describe_preproc(results: Results) -> Iterator[str]:
    if results.sidecars.get(CORRECTED, {}).get("Description") == BY_THE_LAB:
        yield "[Describe here the correction that your own step then applied.]"


def _selects_shells(options: Options) -> bool:
    """A multi-tissue deconvolution takes every shell."""
    single = is_single_tissue(options["multi_tissue"], options["response_files"])
    return options["tensor"] or options["kurtosis"] or options["sh"] or (options["csd"] and single)


READ = Step(
    "read",
    options=(
        Option("in_file", Path, "diffusion series (NIfTI)", flag=None, is_port=True),
        _table("in_bval", "--bval", "FSL b-values (default: beside the input)"),
        _table("in_bvec", "--bvec", "FSL directions (default: beside the input)"),
        _table("in_grad", "--grad", "MRtrix3 gradient table, instead of FSL's two files"),
        Option("b0_thres", Number(closed=True), "highest b-value that counts as b=0", B0_THRESHOLD),
        Option(
            "bvec_norm",
            NORM_RULES,
            "what to do with vectors whose length is not 1: check refuses them, normalise keeps "
            "b, and scale multiplies b by the squared length",
            "check",
        ),
        Option(
            "allow_corrected",
            bool,
            "treat the series as raw even if nccflow has denoised it",
            False,
            setting=None,  # It lifts a refusal. What then runs is in `denoise` and `likelihood`.
        ),
    ),
    tasks=(Task("PrepareSeries", "Reading the series", Memory(4.5, 30), serial=True),),
    section="input",
    measures=(
        Measure(
            "volumes",
            "Volumes",
            "Number of volumes; an aborted scan has fewer.",
            MASK,
            _count_volumes,
            adds_up=True,
        ),
        Measure(
            "neighbour_correlation",
            "Neighbour correlation",
            "Correlation of raw volumes with their nearest in q-space (Yeh et al. 2019); "
            "motion and lost slices lower it.",
            MASK,
            _correlate_neighbours,
        ),
    ),
)

MASKING = Step(
    "mask",
    options=(
        Option(
            "mask_file",
            Path,
            "process only these voxels (default: denoise all, and fit the brain)",
            flag="--mask",
            is_port=True,
        ),
    ),
    tasks=(Task("BrainMask", "Finding the brain", Memory(4.5, 160), serial=True),),
    outputs=(MASK,),
    measures=(
        Measure("mask_ml", "Mask, ml", "Volume of the brain mask.", MASK, _measure_mask, "mL"),
    ),
)

PREPROC = Step(
    "preproc",
    options=(Option("preproc", object, "the lab's own correction", flag=None),),
    tasks=(Task("ReceiveCorrected", "Reading the corrected series", Memory(9)),),
    switches=("preproc", "correct", "join"),
    outputs=(CORRECTED, CORRECTED_MASK, CORRECTED_SIGMA),
    methods=_describe_preproc,
)

FITTING = Step(
    "fitting",
    options=(
        Option("denoise", bool, "remove the noise floor in the denoiser", True, flag=None),
        Option("likelihood", bool, "without denoising, remove it in each fit", True, flag=None),
        Option(
            "shells",
            ListOf(Number()),
            "shells to fit (default: all)",
            metavar="B,B,...",
            used_if=_selects_shells,
        ),
    ),
)

WRITE = Step(
    "write",
    tasks=(
        Task("SeriesReport", "Making the report", Memory(0, 120), serial=True),
        Task("ReconReport", "Making the report", Memory(pixel=100), serial=True),
        Task("Publish", "Writing the results"),
    ),
)
