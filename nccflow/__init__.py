"""Diffusion MRI under the true likelihood of magnitude noise.

The names below load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nccflow import _moved
from nccflow._version import __version__
from nccflow.core import DataWarning, InputError

if TYPE_CHECKING:
    from nccflow.correction import correct
    from nccflow.denoising import denoise
    from nccflow.inspection import inspect_series
    from nccflow.io import read_gradients
    from nccflow.masking import brain_mask
    from nccflow.models import KurtosisModel, SphHarmModel, TensorModel
    from nccflow.ncc import NoiseModel
    from nccflow.noise import estimate_noise
    from nccflow.recon import reconstruct
    from nccflow.regions import region_statistics

__all__ = [
    "DataWarning",
    "InputError",
    "KurtosisModel",
    "NoiseModel",
    "SphHarmModel",
    "TensorModel",
    "__version__",
    "brain_mask",
    "correct",
    "denoise",
    "estimate_noise",
    "inspect_series",
    "read_gradients",
    "reconstruct",
    "region_statistics",
]

_moved.install()

_HOMES = {
    "KurtosisModel": "models",
    "NoiseModel": "ncc",
    "SphHarmModel": "models",
    "TensorModel": "models",
    "brain_mask": "masking",
    "correct": "correction",
    "denoise": "denoising",
    "estimate_noise": "noise",
    "inspect_series": "inspection",
    "read_gradients": "io",
    "reconstruct": "recon",
    "region_statistics": "regions",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nccflow' has no attribute {name!r}")
    return getattr(import_module(f"nccflow.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
