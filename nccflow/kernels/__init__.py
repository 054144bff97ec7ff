"""What the numerics are built from: compiled kernels, threads, patches, memory layout, the FFT."""

from nccflow.kernels._fourier import (
    centred_fft,
    centred_ifft,
    convolve,
    difference_spectrum,
    fft,
    frequencies,
    gaussian_spectrum,
    ifft,
    last_axes,
)
from nccflow.kernels._jit import borrowing_helper, helper, kernel
from nccflow.kernels._lanes import LANES, Lanes, aligned_rows, load, spread, store, total
from nccflow.kernels._layout import as_image, copy_into, reordered
from nccflow.kernels._patches import (
    Bar,
    Patches,
    Shape,
    gather,
    gram,
    occupied,
    optimal_gains,
    origins,
    patch_means,
    patch_shape,
    shrink,
)
from nccflow.kernels._simd import exp, log
from nccflow.kernels._spectrum import Spectrum
from nccflow.kernels._threads import (
    map_chunks,
    map_items,
    resolve_threads,
    serial_blas,
    serial_libraries,
)
from nccflow.kernels._voxels import Voxels, as_mask, as_voxel_size, binarise
