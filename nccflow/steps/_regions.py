"""The table of regions."""

from collections.abc import Iterator
from pathlib import Path

from nccflow.core import ANAT_TRANSFORM, REGION_LABELS, REGION_TABLE
from nccflow.steps._step import Measure, Memory, Option, Results, Step, Task


def _describe(results: Results) -> Iterator[str]:
    if ANAT_TRANSFORM in results:
        yield (
            "The anatomical image was registered rigidly to the mean b=0 image, by the "
            "correlation of their fine structure, and its labels were moved with it."
        )
    if REGION_TABLE in results:
        yield (
            "The maps were summarised in each labelled region without resampling, with each voxel "
            "weighted by the share of it that the region filled."
        )


REGIONS = Step(
    "regions",
    options=(
        Option(
            "labels_file",
            Path,
            "label image (NIfTI or .mgz, on any grid), for a table of the maps in each region",
            flag="--labels",
            is_port=True,
        ),
        Option(
            "names_file",
            Path,
            "names of the labels, as a dseg.tsv or a FreeSurfer colour table "
            "(default: beside the labels)",
            flag="--label-names",
            is_port=True,
        ),
        Option(
            "anat_file",
            Path,
            "the T1 image that the labels lie on, which is then aligned to the series",
            flag="--anat",
            is_port=True,
        ),
    ),
    tasks=(Task("RegionStatistics", "Measuring the regions", Memory(fixed=0.4e9), serial=True),),
    switches=("labels_file",),
    outputs=(REGION_LABELS,),
    ports=("regions_file", "anat_transform_file"),
    section="regions",
    methods=_describe,
    measures=(
        Measure(
            "anat_correlation",
            "Match of the T1",
            "Correlation of the detail of the aligned anatomical image with that at b=0.",
            ANAT_TRANSFORM,
            lambda results, mask: results.sidecars[ANAT_TRANSFORM]["Correlation"],
        ),
    ),
)
