"""Import paths of earlier releases, which programs, pickles and working folders still name."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each package, the former modules whose contents it now holds.
_FORMERLY = {
    "core": "_choices _errors _gradients _names _words",
    "kernels": "patches _parallel _voxels",
    "masking": "_masking",
    "correction": "correction._apply",
    "models.tensor": "models._tensor models._tensor_design models._tensor_fit "
    "models._tensor_quality",
    "models.sh": "models._sh_model models._sh_fit models._sh_solver",
    "models.csd": "models._response",
    "io.kspace": "rawdata rawdata._acquisition io._acquisition",
    "interfaces": "workflows._resources interfaces._base interfaces._corrected "
    "interfaces._correction interfaces._csd interfaces._mask interfaces._motion interfaces._noise "
    "interfaces._prepare interfaces._recon interfaces._report interfaces._sh interfaces._tensor "
    "interfaces._traits",
    "runner": "workflows._job workflows._runner workflows._study",
}
_HOMES = {
    f"nccflow.{old}": f"nccflow.{new}" for new, names in _FORMERLY.items() for old in names.split()
}
_RENAMED = {
    "DenoiseAligned": "DenoiseForResampling",
    "_DenoiseAlignedOutputSpec": "_DenoiseForResamplingOutputSpec",
    "CorrectedMask": "BrainMask",
    "_ReconOutputSpec": "ReconOutputSpec",
}


class _FormerModules(MetaPathFinder, Loader):
    """Makes a former module on demand. It finds each name in the modules of its present home."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        home = import_module(_HOMES[module.__name__]).__name__

        def find(name: str) -> Any:
            inside = [x for x in sorted(sys.modules) if f"{x}.".startswith(f"{home}.")]
            for key in [] if name.startswith("__") else inside:
                if (present := _RENAMED.get(name, name)) in vars(sys.modules[key]):
                    return getattr(sys.modules[key], present)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = find


def names_in(home: str, package: str, names: str) -> tuple[Callable, Callable]:
    """Return the `__getattr__` and `__dir__` of a `package` whose `names` have moved `home`."""

    def find(name: str) -> Any:
        if name not in names.split():
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(home), name)

    return find, lambda: sorted({*vars(sys.modules[package]), *names.split()})


def install() -> None:
    sys.meta_path.append(_FormerModules())
