"""Import paths of earlier releases, which programs, pickles and working folders still name."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each module that holds what moved, the modules in which it used to be.
_FORMERLY = {
    "io.kspace": "rawdata rawdata._acquisition io._acquisition",
    "kernels": "patches",
    "masking": "_masking",
    "core": "_errors",
    "correction": "correction._apply",
    "models.tensor": "models._tensor models._tensor_design models._tensor_fit "
    "models._tensor_quality",
    "models.sh": "models._sh_model models._sh_fit models._sh_solver",
    "models.csd": "models._response",
}
_HOMES = {
    f"nccflow.{old}": f"nccflow.{new}" for new, names in _FORMERLY.items() for old in names.split()
}


class _FormerModules(MetaPathFinder, Loader):
    """Makes each former module on demand, with the names of its present home."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        home = vars(import_module(_HOMES[module.__name__]))
        vars(module).update({name: x for name, x in home.items() if not name.startswith("__")})


def names_in(home: str, package: str, names: str) -> tuple[Callable, Callable]:
    """Return the `__getattr__` and `__dir__` of a `package` whose `names` have moved `home`."""

    def find(name: str) -> Any:
        if name not in names.split():
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(home), name)

    return find, lambda: sorted({*vars(sys.modules[package]), *names.split()})


def install() -> None:
    sys.meta_path.append(_FormerModules())
