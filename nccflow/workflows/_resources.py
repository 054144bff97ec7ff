"""How much memory a node will need, judged from the header of its input file.

The costs are measured peaks with a margin, for a mask that fills up to about two thirds of the
image. The benchmark of memory checks them.
"""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from nipype.interfaces.base import isdefined
from nipype.utils.ram_estimator import RamEstimator

from nccflow._errors import DataWarning, InputError
from nccflow._parallel import resolve_threads
from nccflow.io import open_image

BASE_GB = 0.45  # Python, the libraries, and numba while it compiles.
_THREAD_GB = 0.02
_CARRIED_GB = 0.15  # The libraries and kernels that earlier steps leave in a process.


class _Cost(NamedTuple):
    """Bytes for each real value, each voxel, each voxel on a thread, and each SH coefficient."""

    value: float
    voxel: float
    thread: float = 0
    coefficient: float = 0


_COSTS = {
    "PrepareSeries": _Cost(4.5, 30),
    "BrainMask": _Cost(4.5, 160),
    "EstimateNoise": _Cost(9, 220),
    "NCCDenoise": _Cost(19, 80, thread=40),
    "FitTensor": _Cost(5, 550),
    "FitSH": _Cost(14, 150, coefficient=10),
    "EstimateResponse": _Cost(20, 300),
    "FitCSD": _Cost(11, 150, coefficient=25),
    "SeriesReport": _Cost(0, 120),
}
_OTHER = _Cost(5, 200)

# Bytes for each pixel of an image that is being solved, apart from its coils.
_RECON_COSTS = {"nltv": 1100, "nls": 400, "tv": 400, "geman-yang": 250, "zero-filled": 100}


class MemoryEstimator(RamEstimator):
    """Gives a node its `mem_gb` when its inputs exist, just before it is scheduled."""

    def __init__(self, interface: type) -> None:
        super().__init__()
        known = (_COSTS[cls.__name__] for cls in interface.__mro__ if cls.__name__ in _COSTS)
        self._cost = next(known, _OTHER)
        self._method = getattr(interface, "_method", None)

    def __call__(self, inputs: Any) -> tuple[float, str]:
        given = {key: value for key, value in inputs.trait_get().items() if isdefined(value)}
        gigabytes = BASE_GB
        with suppress(InputError, OSError):  # The node reports a file that cannot be read.
            if self._method in _RECON_COSTS and "in_file" in given:
                gigabytes = _recon_gb(_RECON_COSTS[self._method], given)
            elif "in_file" in given:
                gigabytes = _series_gb([self._cost], given)
        return gigabytes, f"{gigabytes:.2f} GB from the size of the input"


def pipeline_gb(inputs: Mapping[str, Any], options: Mapping[str, Any], num_threads: int) -> float:
    """Return the memory of the steps of `init_dwi_wf`, when one process runs them in turn."""
    unused = () if options.get("csd") else ("EstimateResponse", "FitCSD")
    costs = [cost for name, cost in _COSTS.items() if name not in unused]
    return _CARRIED_GB + _series_gb(costs, {**inputs, **options, "num_threads": num_threads})


def _series_gb(costs: list[_Cost], inputs: Mapping[str, Any]) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        image = open_image(inputs["in_file"])
    values = image.n_volumes * (2 if image.is_complex or "phase_file" in inputs else 1)
    threads = resolve_threads(inputs.get("num_threads"))
    order = inputs.get("sh_order_max")
    coefficients = (order + 1) * (order + 2) // 2 if order else min(45, 2 * image.n_volumes)
    counts = (values, 1, min(threads, image.n_volumes), coefficients)
    per_voxel = max(sum(a * b for a, b in zip(cost, counts, strict=True)) for cost in costs)
    return BASE_GB + _THREAD_GB * (threads - 1) + math.prod(image.grid.shape) * per_voxel / 2**30


def _recon_gb(per_pixel: float, inputs: Mapping[str, Any]) -> float:
    from nccflow.rawdata import peek_kspace

    coils, points, images = peek_kspace(inputs["in_file"], inputs.get("axes"), inputs.get("shape"))
    threads = resolve_threads(inputs.get("num_threads"))
    solving = min(threads, images) * (per_pixel + 45 * coils)
    if "trajectory_file" in inputs:  # The non-uniform transform works on a finer grid.
        solving *= 1.5
    held = images * (20 * coils + 40)
    return BASE_GB + _THREAD_GB * (threads - 1) + points * (held + solving) / 2**30
