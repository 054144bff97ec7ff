"""What a result was made from, and the one rule for whether it is up to date."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from nccflow.core import InputError
from nccflow.io import checksum_of, is_among, read_blocks, read_sidecar
from nccflow.runner.plugins import flat_graph
from nccflow.steps import FITS, REGIONS, Options, Step, defaults_of, leading_to, options_of


def differences(earlier: Options, now: Options, defaults: Options) -> list[str]:
    """Return those keys of `defaults` whose settings differ. A result without any is up to date.

    An absent setting has its default, so a new option leaves earlier results up to date.
    """

    def value(settings: Options, key: str) -> Any:
        # Stored reconstructions may nest the options of their method, and list a single file.
        found = {**settings.get("options", {}), **settings}.get(key)
        found = defaults[key] if found is None else found
        return found if isinstance(found, list) else [found]

    return [key for key in defaults if value(earlier, key) != value(now, key)]


def setting_defaults(steps: Sequence[Step]) -> dict[str, Any]:
    """Return the default of each setting that can alter the results of `steps`."""
    options = options_of(steps).values()
    fits = {fit.name: None for fit in FITS if REGIONS in steps}  # They decide the table's columns.
    return {x.setting or x.name: x.default for x in options if x.setting is not None} | fits


def fingerprint(value: Any) -> Any:
    """Identify a file by its content, wherever it lies, and a lab's step by its nodes."""
    if isinstance(value, list):
        return list(map(fingerprint, value))
    if not isinstance(value, Path | Node | Workflow):
        return value
    return checksum_of(
        read_blocks(value) if isinstance(value, Path) else [_outline(value).encode()]
    )


def _outline(step: Node | Workflow) -> str:
    if isinstance(step, Node):
        return f"{type(step.interface).__name__} {step.inputs.get_hashval('content')[1]}"
    graph = flat_graph(step)
    nodes = [f"{node.fullname} {_outline(node)}" for node in graph]
    links = [f"{a.fullname} {b.fullname} {x['connect']}" for a, b, x in graph.edges(data=True)]
    return "\n".join(sorted(nodes + links))


def refuse_replacing(
    stem: Path, steps: Sequence[Step], options: Options, settings: Options, reused: list[Path]
) -> None:
    """Refuse to replace an image, unless its sidecar shows that this run would only repeat it.

    An image without settings never passes, because they always hold the input file.
    """
    for step in _running(steps, options):
        defaults = setting_defaults(leading_to(step, steps))
        for path, earlier in _results(stem, step, reused):
            if changed := differences(earlier, settings, defaults):
                raise InputError(
                    f"{path} was made from other inputs or options ({', '.join(changed)}); "
                    "choose another folder, or add --force to replace it."
                )


def describe_left_over(
    stem: Path, steps: Sequence[Step], options: Options, settings: Options, reused: list[Path]
) -> list[str]:
    """Return a warning of the earlier images that this run neither replaces nor agrees with."""
    running = _running(steps, options)
    own = {key for x in running if x.outputs for key in setting_defaults(leading_to(x, steps))}
    written = {path for step in running for path, _ in _results(stem, step, reused)}
    names = set()
    for step in (step for step in steps if step not in running):
        shared = {k: x for k, x in setting_defaults(leading_to(step, steps)).items() if k in own}
        for path, earlier in _results(stem, step, reused):
            if path not in written and differences(earlier, settings, shared):
                names.add(path.name)
    warnings = []
    if names:
        warnings.append(
            f"{min(names)}{f' and {len(names) - 1} more' * (len(names) > 1)} came from an earlier "
            "run with other inputs or options, and will not be replaced; do not use what is left "
            "of that run together with the new results."
        )
    return warnings


def _running(steps: Sequence[Step], options: Options) -> list[Step]:
    return [step for step in steps if step.runs({**defaults_of(steps), **options})]


def _results(stem: Path, step: Step, reused: list[Path]) -> Iterator[tuple[Path, Options]]:
    """Yield each existing image of a step, with the settings in its sidecar."""
    starts = tuple(f"{stem.name}_{suffix}" for suffix in step.outputs)
    for path in sorted(stem.parent.glob("*.nii.gz")):
        if path.name.startswith(starts) and not is_among(path, reused):
            earlier = read_sidecar(path).get("Settings")
            yield path, earlier if isinstance(earlier, dict) else {}
