"""Reading and writing the files of diffusion MRI."""

from nccflow import _moved
from nccflow.io._correction import (
    describe_confounds,
    describe_field,
    encodings_for_field,
    input_numbers,
    joined_sidecar,
    load_alignment,
    origin_of,
    stored_encodings,
    summarise_correction,
    write_confounds,
)
from nccflow.io._encoding import (
    Encoding,
    differ_in_shim,
    has_several_encodings,
    owners,
    read_encoding,
    settle_encodings,
)
from nccflow.io._fieldmaps import open_field_map
from nccflow.io._files import (
    atomic_write,
    checksum_of,
    explain_write_errors,
    is_among,
    link_or_copy,
    read_blocks,
    reading,
    write_blocks,
    write_text,
)
from nccflow.io._frames import FRAMES, frame_matrix, is_valid_affine
from nccflow.io._gradients import (
    ExactTable,
    check_bvals,
    convert_frame,
    find_gradients,
    read_gradients,
    unit_vectors,
    write_gradients,
)
from nccflow.io._harmonics import convert_sh
from nccflow.io._images import (
    MAX_VALUES,
    Grid,
    explain_damage,
    load_map,
    load_mask,
    load_on_grid,
    open_image,
    read_grid,
    save_image,
)
from nccflow.io._inspection import (
    has_noise_floor,
    inspected,
    is_cleared,
    looks_denoised,
    without_inspection,
)
from nccflow.io._labels import (
    find_label_names,
    read_anatomical,
    read_label_names,
    read_labels,
    write_itk_transform,
)
from nccflow.io._noise import (
    find_former_sigma,
    load_noise,
    load_parameter,
    load_rms_sigma,
    load_scales,
    may_be_sum_of_squares,
    summarise_noise,
)
from nccflow.io._responses import read_response, write_response
from nccflow.io._results import Results, read_volume
from nccflow.io._runs import Acquired, as_run, check_joinable, open_acquired
from nccflow.io._series import Series, joined_table, load_phase, open_series
from nccflow.io._sidecars import describe_floor, read_sidecar, write_sidecar
from nccflow.io._tensors import TENSOR_FORMATS, convert_kurtosis, convert_tensor
from nccflow.io._text import read_text
from nccflow.io._tsv import read_tsv, write_tsv
from nccflow.io.kspace import KSpace, read_kspace

__all__ = [
    "KSpace",
    "convert_sh",
    "convert_tensor",
    "frame_matrix",
    "read_gradients",
    "read_kspace",
    "read_response",
    "write_response",
]

__getattr__, __dir__ = _moved.names_in(
    "nccflow.io.bids",
    __name__,
    "BIDSSeries Logbook attempted_stems entities_of field_files find_field_images find_series "
    "join_series link_with_sidecar name_sources read_filters start_derivative",
)
