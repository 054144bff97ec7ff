"""The node of a builder, and the memory that it needs by the header of its input."""

import math
from contextlib import suppress
from typing import Any

from nipype import Merge, Node
from nipype.interfaces.base import DynamicTraitedSpec, isdefined
from nipype.utils.misc import flatten
from nipype.utils.ram_estimator import RamEstimator

from nccflow.core import InputError, muted_warnings
from nccflow.io import find_gradients, open_image
from nccflow.io.kspace import peek_kspace
from nccflow.kernels import resolve_threads
from nccflow.steps import SERIES_STEPS, Memory, Options, defaults_of, find_task

BASE_GB = 0.45  # Python, the libraries, and numba while it compiles.
_THREAD_GB = 0.02
_CARRIED_GB = 0.15  # The libraries and kernels that earlier steps leave in a process.
_USUAL_COEFFICIENTS = 45  # Of order 8, the highest that is chosen automatically.
# Measured peaks of a reconstruction, in bytes for each point of k-space: of one coil in the solver,
# of one coil as it is held, of one coil while a slice is gridded, and of a result.
_SOLVED, _HELD, _GRIDDED, _RESULT = 45, 20, 50, 40
_FINER_GRID = 1.5  # What the non-uniform transform adds.


class StepNode(Node):
    """A node that keeps its sidecars, and asks the scheduler for what its step needs.

    The `num_threads` of the interface is its `n_procs`. Only a `Merge` runs in the scheduler's own
    process, because Nipype's cluster plugins overlook a failure there.
    """

    def __init__(self, interface: Any, name: str) -> None:
        is_merge = isinstance(interface, Merge)
        super().__init__(interface, name, mem_gb=BASE_GB, run_without_submitting=is_merge)
        # Nipype would delete the sidecars, and rerun whenever another port is connected.
        self.config = {"execution": {"remove_unnecessary_outputs": False}}
        if hasattr(interface.inputs, "num_threads"):  # The others read only headers.
            self.ram_estimator = MemoryEstimator(self)
        if find_task(type(interface))[1].serial:
            interface.inputs.num_threads = 1


class MemoryEstimator(RamEstimator):
    """Gives a node its `mem_gb` when its inputs exist, just before it is scheduled."""

    def __init__(self, node: Node) -> None:
        super().__init__()
        self._cost = find_task(type(node.interface))[1].memory
        self._mapped, self._nested = getattr(node, "iterfield", []), getattr(node, "nested", False)

    def __call__(self, inputs: Any) -> tuple[float, str]:
        given = {key: value for key, value in inputs.trait_get().items() if isdefined(value)}
        items = [given]
        if self._mapped and isinstance(inputs, DynamicTraitedSpec):  # Not one part of a MapNode.
            lists = {key: given[key] for key in self._mapped if key in given}
            columns = [flatten(x) if self._nested else x for x in lists.values()]
            items = [
                given | dict(zip(lists, row, strict=True)) for row in zip(*columns, strict=False)
            ]
        gigabytes, estimate = BASE_GB, _recon_gb if self._cost.pixel else _series_gb
        if self._cost.fixed:  # Its inputs are maps, and not a series.
            gigabytes, items = _gigabytes(self._cost.fixed, 1), []
        with suppress(InputError, OSError):  # The node reports a file that cannot be read.
            gigabytes = max(
                [gigabytes, *(estimate(self._cost, x) for x in items if "in_file" in x)]
            )
        return gigabytes, f"{gigabytes:.2f} GB from the size of the input"


def pipeline_gb(options: Options, num_threads: int) -> float:
    """Return the memory of the steps of `init_dwi_wf`, when one process runs them in turn."""
    options = {**defaults_of(SERIES_STEPS), **options, "num_threads": num_threads}
    options["in_file"] = [run["in_file"] for run in (options, *(options["join"] or ()))]
    tasks = [task for step in SERIES_STEPS if step.runs(options) for task in step.tasks]
    costs = [task.memory for task in tasks if not task.only_with or options[task.only_with]]
    return _CARRIED_GB + max(_series_gb(cost, options) for cost in costs if not cost.pixel)


def _series_gb(cost: Memory, inputs: Options) -> float:
    with muted_warnings():
        images = [open_image(path) for path in flatten([inputs["in_file"]])]
    volumes, threads = sum(x.n_volumes for x in images), resolve_threads(inputs.get("num_threads"))
    order = inputs.get("sh_order_max")
    terms = (order + 1) * (order + 2) // 2 if order else min(_USUAL_COEFFICIENTS, 2 * volumes)
    per_voxel = (
        cost.voxel
        + cost.value * volumes * (2 if images[0].is_complex or inputs.get("phase_file") else 1)
        + cost.thread * min(threads, volumes)
        + cost.coefficient * terms
    )
    return _gigabytes(math.prod(images[0].grid.shape) * per_voxel + cost.fixed, threads)


def _recon_gb(cost: Memory, inputs: Options) -> float:
    path = inputs["in_file"]
    tables = find_gradients(path, *map(inputs.get, ("in_bval", "in_bvec", "in_grad")))
    with muted_warnings():
        coils, points, images, apart = peek_kspace(
            path, inputs.get("axes"), inputs.get("shape"), has_table=bool(tables)
        )
    threads = resolve_threads(inputs.get("num_threads"))
    solving = min(threads, images) * (cost.pixel + _SOLVED * coils)
    if "trajectory_file" in inputs:
        solving *= _FINER_GRID
    held = images * min(threads, apart) / apart
    per_coil = _HELD if apart == 1 else _GRIDDED
    return _gigabytes(points * (held * per_coil * coils + _RESULT * images + solving), threads)


def _gigabytes(n_bytes: float, threads: int) -> float:
    return BASE_GB + _THREAD_GB * (threads - 1) + n_bytes / 2**30
