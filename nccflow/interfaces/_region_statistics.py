"""The table of regions."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, InputMultiObject
from numpy.typing import NDArray

from nccflow.core import (
    ANAT_TRANSFORM,
    REGION_LABELS,
    REGION_TABLE,
    InputError,
    briefly,
    note,
    stem_of,
    warn,
)
from nccflow.interfaces.base import InputFile, InputSpec, Interface, OutputSpec, with_options
from nccflow.io import (
    Grid,
    find_label_names,
    load_map,
    load_mask,
    open_image,
    open_series,
    read_anatomical,
    read_label_names,
    read_labels,
    read_sidecar,
    write_itk_transform,
    write_tsv,
)
from nccflow.regions import Overlap, align_anatomy, describe_regions, find_overlap
from nccflow.steps import READ, REGIONS

_MAP = re.compile(r"(.*)_model-([^_]+)_param-([^_]+)(?:_desc-([^_]+))?_dwimap")
_TEMPLATE = re.compile(r"(^|_)(tpl-|space-(MNI|ICBM|Talairach|fsaverage))", re.IGNORECASE)
_NOT_FITTED = 1  # The first bit of every model's flags.
# A head's own T1 reached 0.6 to 0.8, its mirror image 0.4, and other heads and a template 0.3.
_FAILED, _DOUBTFUL = 0.35, 0.45
_LEAST_IN_MASK = 0.75  # Of the labels in the field of view. Distortion and fluid cost far less.
_FILLED = 0.95  # Labels that fill this much of the mask only reach beyond a small one.
_COLUMNS = {
    "index": ("The region's value in the label image", None),
    "name": ("Its name in the table of names", None),
    "voxels": ("Its voxels inside the mask, each counted by the share that it fills", None),
    "volume_ml": ("Their volume", "mL"),
    "in_mask_percent": ("The share of the whole region that they make up", "%"),
}
_STATISTICS = {"mean": "mean", "median": "median", "sd": "standard deviation"}


@with_options(*REGIONS.options, READ["b0_thres"])
class _RegionStatisticsInputSpec(InputSpec):
    in_file = InputMultiObject(
        InputFile(), mandatory=True, desc="maps on one grid, or the out_files of fits"
    )
    mask_file = InputFile(desc="the voxels that count (default: where any map is not zero)")
    dwi_file = InputFile(desc="for anat_file: the fitted series with its table beside it, or a b=0")

    def companions(self) -> list[Path]:
        names = find_label_names(self.labels_file) if self.labels_file else None
        return super().companions() + ([names] if names else [])


class _RegionStatisticsOutputSpec(OutputSpec):
    out_file = File(exists=True, desc="table with one row for each region")
    dseg_file = File(exists=True, desc="the label that fills most of each voxel of the maps")
    transform_file = File(exists=True, desc="with anat_file: its transform to the maps, for ANTs")


class RegionStatistics(Interface):
    """Tabulate the size of each labelled region, and each scalar map's mean, median and SD in it.

    Series, vectors and other files among `in_file` are passed over. Without `labels_file` it
    writes nothing, so a workflow may leave that port empty. See `nccflow.region_statistics`.
    """

    input_spec = _RegionStatisticsInputSpec
    output_spec = _RegionStatisticsOutputSpec

    def _path(self, suffix: str) -> Path:
        if self._input("out_prefix") or not (parts := _MAP.match(stem_of(self.inputs.in_file[0]))):
            return super()._path(suffix)
        return Path.cwd() / f"{parts[1]}_{suffix}"

    def _run(self) -> None:
        if not (path := self._input("labels_file")):
            return
        labels, labels_grid = read_labels(path)
        maps, columns, grid = self._read_maps()
        mask = np.any([np.nan_to_num(x) != 0 for x in maps.values()], axis=0)
        mask = load_mask(self.inputs.mask_file, grid) if self._input("mask_file") else mask
        to_anatomy, is_aligned = self._align(grid, mask)
        to_labels = np.linalg.solve(labels_grid.affine, to_anatomy @ grid.affine)
        overlap = find_overlap(labels, to_labels, grid.shape)
        if is_aligned:
            self._check_place(overlap, mask, np.allclose(to_labels, np.rint(to_labels), atol=0.01))
        table = describe_regions(maps, overlap, grid.affine, mask, self._read_names(overlap))
        for column in list(table)[2:] if not is_aligned else ():
            table[column][:] = np.nan
        about = {"Description": "One row for each region", **{x: columns[x] for x in table}}
        out_file = self._claim(self._path(f"{REGION_TABLE}.tsv"), about)
        write_tsv(out_file, list(table), zip(*(x.tolist() for x in table.values()), strict=True))
        self._results["out_file"] = str(out_file)
        about = {"Description": "The label that fills most of each voxel"}
        self._save(REGION_LABELS, overlap.largest(grid.shape), grid, about, port="dseg_file")

    def _read_maps(self) -> tuple[dict[str, NDArray], dict[str, Any], Grid]:
        """Return the scalar maps by their columns' names, what the columns hold, and the grid."""
        images = [open_image(x) for x in self.inputs.in_file if x.endswith((".nii", ".nii.gz"))]
        images = [x for x in images if x.n_volumes == 1 and "_param-voxels_" not in x.path.name]
        if not images and not self._input("mask_file"):
            raise InputError("None of in_file is a 3-D NIfTI image; give scalar maps, such as FA.")
        grid = (images or [open_image(self.inputs.mask_file)])[0].grid
        maps, fits, columns = dict[str, NDArray](), {}, dict(_COLUMNS)
        for path in (image.path for image in images):
            name, fit = _name_of(path)
            if name in maps:
                raise InputError(f"Two of the maps would be named {name}; give those of one fit.")
            maps[name], fits[name], sidecar = load_map(path, grid), fit, read_sidecar(path)
            if name.endswith("flags"):
                text = f"The share of the voxels that are not zero in {path.name}"
                columns[f"{name.removesuffix('flags')}flagged_percent"] = text, "%"
            for key, word in _STATISTICS.items():
                text = f"{sidecar.get('Description', name)}: {word} in the region"
                columns[f"{name}_{key}"] = text, sidecar.get("Units")
        for name, values in maps.items():
            if (flags := f"{fits[name]}flags") in maps and flags != name:
                values[np.nan_to_num(maps[flags]).astype(int) & _NOT_FITTED > 0] = np.nan
        described = {
            k: {"Description": x} | ({"Units": u} if u else {}) for k, (x, u) in columns.items()
        }
        return maps, described, grid

    def _read_names(self, overlap: Overlap) -> dict[int, str]:
        path = self._input("names_file") or find_label_names(self.inputs.labels_file)
        if path is None:
            note(
                "The regions have no names; put a dseg.tsv beside the labels, or give "
                "names_file (--label-names)."
            )
            return {}
        names = read_label_names(path)
        if missing := [str(index) for index in overlap.indices if index not in names]:
            warn(
                f"{Path(path).name} has no name for the labels {briefly(missing)}; check that it "
                "belongs to this label image, since the other names may then be wrong too."
            )
        return names

    def _align(self, grid: Grid, mask: NDArray[np.bool_]) -> tuple[NDArray, bool]:
        """Return the map from the series' millimetres to the labels', and whether it holds."""
        if not (path := self._input("anat_file")):
            return np.eye(4), True
        if not self._input("dwi_file"):
            raise InputError("anat_file is aligned to the series; give that as dwi_file.")
        series = open_series(self.inputs.dwi_file, b0_threshold=self.inputs.b0_thres)
        bvals = np.zeros(series.image.n_volumes) if series.gtab is None else series.gtab.bvals
        lowest = bvals <= bvals.min() + self.inputs.b0_thres
        b0 = np.nan_to_num(np.abs(series.image.read()[..., lowest]).mean(axis=3), posinf=0)
        if b0.shape != grid.shape or not np.allclose(series.grid.affine, grid.affine, atol=0.01):
            raise InputError(f"{series.image.path} is not on the maps' grid; give their series.")
        anatomy, own = read_anatomical(path)
        found = align_anatomy(anatomy.astype(np.float32), own.affine, b0, grid.affine, mask)
        about = {"Description": "Rigid transform for ANTs", "Correlation": found.correlation}
        out_file = self._claim(self._path(f"{ANAT_TRANSFORM}.txt"), about)
        write_itk_transform(out_file, found.to_anatomy)
        self._results["transform_file"] = str(out_file)
        if found.correlation < _FAILED:
            warn(
                f"{Path(path).name} could not be aligned to the series (correlation "
                f"{found.correlation:.2f}), so the table of regions holds no values; check that it "
                "shows this head, or align the labels yourself and give them without it."
            )
        elif found.correlation < _DOUBTFUL:
            warn(
                f"{Path(path).name} matches the series poorly (correlation "
                f"{found.correlation:.2f}); check in the report that the regions follow the "
                "anatomy, and that left and right are not swapped."
            )
        return found.to_anatomy, found.correlation >= _FAILED

    def _check_place(self, overlap: Overlap, mask: NDArray[np.bool_], is_on_grid: bool) -> None:
        name = Path(self.inputs.labels_file).name
        common = overlap.share[mask.ravel()[overlap.voxel]].sum()
        inside = common / (overlap.share.sum() or 1)
        if inside < _LEAST_IN_MASK and common < _FILLED * mask.sum():
            warn(
                f"Only {inside:.0%} of the labels of {name} in the field of view lie inside the "
                "mask; check in the report that they are this head's and in place, and give the "
                "image that they were drawn on as anat_file (--anat)."
            )
        elif _TEMPLATE.search(name) and not is_on_grid:
            warn(
                f"By its name, {name} lies in a template's space, which does not fit a single "
                "head; give labels that were warped to this subject."
            )
        elif not is_on_grid and not self._input("anat_file"):
            note(
                f"{name} is taken to lie where its header says. If it was drawn on another scan, "
                "give that as anat_file (--anat), since the head may have moved."
            )


def _name_of(path: Path) -> tuple[str, str]:
    """Return a map's name, such as "fa" or "sh_b1000_gfa", and the part that names its fit."""
    if not (parts := _MAP.match(stem_of(path))):
        return re.sub(r"\W+", "_", stem_of(path)), "_"
    _, model, param, desc = parts.groups()
    fit = "".join(f"{word}_" for word in (model, desc) if word not in (None, "tensor"))
    return fit + param, fit
