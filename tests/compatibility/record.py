"""What a release promises, recorded from the nccflow that is imported.

`python -m tests.compatibility.record` writes `surface-VERSION.txt` and `stored-VERSION.zip` here.
Run it once for each release; the tests then hold every later version to those files.
"""

import dataclasses
import importlib
import inspect
import pickle
import shutil
import tempfile
from pathlib import Path

import click
import numpy as np
from click.testing import CliRunner

import nccflow
from nccflow import interfaces, io, models, workflows
from nccflow.cli import main
from tests.docs.reference import PACKAGES
from tests.support.dataset import add_series
from tests.support.kspace_files import blobs, fourier, noise
from tests.support.study import SIGMA, load

FOLDER = Path(__file__).parent
RECON_FLAGS = ("--method", "nls", "--iterations", "2", "--no-smooth-phase")


def _arguments(name, item):
    for place, p in enumerate(inspect.signature(item).parameters.values()):
        if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD):
            yield f"{name} takes {p.name} in place {place}"
        yield f"{name} takes {p.name}"
        yield f"{name} needs {p.name}" if p.default is p.empty else f"{name} {p.name}={p.default!r}"


def _python():
    for package in PACKAGES:
        module = importlib.import_module(f"nccflow{package}")
        for name in module.__all__:
            item, label = getattr(module, name), f"{module.__name__}.{name}"
            yield label
            if inspect.isfunction(item) or name.endswith(("Model", "Response")):
                yield from _arguments(label, item)
            if inspect.isclass(item):
                members = dict(vars(item))
                if dataclasses.is_dataclass(item):
                    members.update(item.__dataclass_fields__)
                for key, member in members.items():
                    if not key.startswith("_"):
                        yield f"{label}.{key}"
                        if inspect.isfunction(member):
                            yield from _arguments(f"{label}.{key}", member)


def _ports():
    for name in interfaces.__all__:
        cls = getattr(interfaces, name)
        for port, trait in cls.input_spec().items():
            yield f"{name} {'needs' if trait.mandatory else 'takes'} {port}"
            if trait.usedefault:
                yield f"{name} {port}={trait.default_value()[1]!r}"
            for choice in getattr(trait.trait_type, "values", None) or ():
                yield f"{name} {port} may be {choice}"
        yield from (f"{name} gives {port}" for port, _ in cls.output_spec().items())
    for name in (name for name in workflows.__all__ if name.startswith("init_")):
        workflow = getattr(workflows, name)()
        for end in ("inputnode", "outputnode"):
            yield from (f"{name} {end}.{port}" for port in workflow.get_node(end).inputs.get())


def _flags():
    for name, command in main.commands.items():
        for place, p in enumerate(p for p in command.params if isinstance(p, click.Argument)):
            yield f"nccflow {name} needs {p.human_readable_name} in place {place}"
        for p in (p for p in command.params if isinstance(p, click.Option)):
            for flag in p.opts:
                yield f"nccflow {name} {flag} {'is a switch' if p.is_flag else 'takes a value'}"
            if p.multiple:
                yield f"nccflow {name} {p.opts[0]} may be repeated"
            if not p.is_flag and isinstance(p.default, str | int | float):
                yield f"nccflow {name} {p.opts[0]}={p.default}"
            for choice in getattr(p.type, "choices", ()):
                yield f"nccflow {name} {p.opts[0]} may be {choice}"


def surface():
    """Return one line for each thing that a user's program can rely on."""
    return {*_python(), *_ports(), *_flags()}


def _store(folder):
    """Write a study with its derivatives, a reconstruction, and pickles of the public classes."""
    study = add_series(folder / "raw", "sub-01", shape=(12, 12, 4))
    np.save(folder / "k.npy", fourier(blobs((16, 12))) + noise((16, 12), 0.01))
    for arguments in (
        ("bids", folder / "raw", folder / "out", "participant", "--plugin", "Linear", "--csd"),
        ("recon", folder / "k.npy", folder / "recon", *RECON_FLAGS),
    ):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
    description = folder / "out/dataset_description.json"
    description.write_text(description.read_text().replace(folder.as_uri(), "file:///study"))
    gtab, voxels = nccflow.read_gradients(study.bval, study.bvec), load(study.dwi)[4:7, 6, 2]
    (response,) = folder.glob("out/**/*_response.txt")
    objects = {
        "voxels": voxels,
        "noise": nccflow.NoiseModel(SIGMA, 2),
        "tensor": nccflow.TensorModel(gtab).fit(voxels),
        "flag": models.TensorFlag.CLIPPED,
        "sh": nccflow.SphHarmModel(gtab).fit(voxels),
        "response": io.read_response(response),
        "kspace": io.read_kspace(folder / "k.npy"),
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))


if __name__ == "__main__":
    text = "\n".join(sorted(surface())) + "\n"
    (FOLDER / f"surface-{nccflow.__version__}.txt").write_text(text, "utf-8")
    with tempfile.TemporaryDirectory() as name:
        _store(Path(name))
        shutil.make_archive(FOLDER / f"stored-{nccflow.__version__}", "zip", name)
