"""The inputs that come from the steps' options."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, isdefined, traits

from nccflow.steps import Count, ListOf, Number, Option, as_list


class InputFile(File):
    """An existing file, kept as an absolute path.

    Links are not followed: in a DataLad dataset, the link has the name and the sidecars.
    """

    def __init__(self, **metadata: Any) -> None:
        super().__init__(exists=True, **metadata)

    def validate(self, spec: Any, name: str, value: Any, return_pathlike: bool = False) -> Any:
        path = super().validate(spec, name, value, return_pathlike=True).absolute()
        return path if return_pathlike else str(path)


class OneOrMore(InputMultiObject):
    """A list, which may be given as one value, a tuple or an array."""

    def validate(self, spec: Any, name: str, value: Any) -> Any:
        if not isdefined(value):
            return value
        items = as_list(value)
        if any(isinstance(item, bool) for item in items):
            self.error(spec, name, value)  # A mask of volumes would pass for the numbers 0 and 1.
        with suppress(TypeError, ValueError, OverflowError):  # The trait names what is wrong.
            if isinstance(self.item_trait.trait_type, traits.Range):
                items = [int(x) if float(x).is_integer() else x for x in items]
        return super().validate(spec, name, items)


def with_options(*options: Option) -> Callable[[type], type]:
    """Give an input spec a trait for each of `options` that it does not define itself."""

    def add(spec: Any) -> type:
        for option in options:
            if option.name not in spec.class_trait_names():
                spec.add_class_trait(option.name, as_trait(option))
        return spec

    return add


def as_trait(option: Option, default: Any = None, **metadata: Any) -> Any:
    """Return the trait of an option, with another `default` if the interface has its own."""
    default = option.default if default is None else default
    metadata = {"desc": option.help, "usedefault": default is not None, **metadata}
    return _trait(option.kind, default, **metadata)


def _trait(kind: Any, default: Any = None, **metadata: Any) -> Any:
    match kind:
        case Number(low, closed, or_map=True):
            return traits.Either(_trait(Number(low, closed)), InputFile(), **metadata)
        case Number(low, closed):
            value = None if default is None else float(default)
            return traits.Range(float(low), None, value, exclude_low=not closed, **metadata)
        case Count(low):
            return traits.Range(low, None, default, **metadata)
        case ListOf(item, ()):
            return OneOrMore(_trait(item), **metadata)
        case ListOf(item, lengths):
            return traits.List(_trait(item), minlen=min(lengths), maxlen=max(lengths), **metadata)
        case tuple():
            return traits.Enum(kind[0] if default is None else default, list(kind), **metadata)
    plain = {Path: InputFile, bool: traits.Bool, str: traits.Str}[kind]
    return plain(**metadata) if default is None else plain(default, **metadata)


def out_file_input() -> File:
    """Return the input that renames the image saved to the port `out_file`."""
    return File(hash_files=False, desc="name of the main output, ending in .nii or .nii.gz")


def file_list(desc: str) -> Any:
    """Return an output that is a list even if it holds one file."""
    return traits.List(File(exists=True), desc=desc)
