"""The page of one series, put together from what each step says of its results."""

from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from typing import Any

import nibabel as nib

from nccflow._version import __version__
from nccflow.core import listed
from nccflow.io import Results
from nccflow.report._page import Section, render
from nccflow.report._references import cited_in
from nccflow.steps import REGIONS, RUN_STEPS, SERIES_STEPS, Fit, Step


def series_page(results: Results, warnings: Sequence[str], notes: Sequence[str]) -> str:
    """Return the HTML that shows a series and the `results` that came from it."""
    runs = [run.series for run in results.runs]
    return render(
        "series.html",
        **from_steps(SERIES_STEPS, results),
        grid=runs[0].grid,
        n_volumes=sum(run.image.n_volumes for run in runs),
        axes="".join(nib.aff2axcodes(runs[0].grid.affine)),
        warnings=warnings,
        notes=notes,
    )


def from_steps(steps: Sequence[Step], results: Results) -> dict[str, Any]:
    """Return the sections of `steps`, and their methods paragraph with its references."""
    others = [step for step in steps if not isinstance(step, Fit) and step is not REGIONS]
    first = [x for step in others for x in _sentences(step, results)]
    fits = [x for step in steps if isinstance(step, Fit) for x in step.methods(results)]
    tools = [f"Nipype {version('nipype')} (Gorgolewski et al. 2011)"]
    if fits:
        tools.append(f"DIPY {version('dipy')} (Garyfallidis et al. 2014)")
        given = results.sidecars[results.fitted_mask].get("Method") == "given"
        fits.insert(
            0, f"Models were fitted within {'a supplied' if given else 'an automatic'} mask."
        )
    opening = (
        f"The data were processed with nccflow {__version__}, which builds on {listed(tools)}."
    )
    methods = " ".join([opening, *first, *fits, *REGIONS.methods(results)])
    return {
        "stem": results.stem,
        "sections": _all_sections(steps, results),
        "methods": methods,
        "references": cited_in(methods),
    }


def _sections(steps: Sequence[Step], results: Results) -> list[Section]:
    modules = [import_module(f"nccflow.report._{step.section}") for step in steps if step.section]
    return [section for module in modules if (section := module.section(results))]


def _all_sections(steps: Sequence[Step], results: Results) -> list[Section]:
    """Of joined runs, each has one part with the sections of its own steps."""
    if len(results.runs) == 1:
        return _sections(steps, results)
    parts = []
    for number, run in enumerate(results.runs, start=1):
        own = _sections([step for step in steps if step in RUN_STEPS], run)
        inner = "".join(x.html for x in own).replace('<section id="', f'<section id="run-{number}-')
        html = render("run.html", number=number, run=run, sections=own, inner=inner)
        parts.append(Section([f"Run {number}"], {}, html))
    return [*_sections([step for step in steps if step not in RUN_STEPS], results), *parts]


def _sentences(step: Step, results: Results) -> list[str]:
    """What a step says of every run is said once, and the rest after the number of its run."""
    if step not in RUN_STEPS:
        return list(step.methods(results))
    each = [list(step.methods(run)) for run in results.runs]
    shared = [text for text in each[0] if all(text in texts for texts in each)]
    own = (
        f"Run {number}: {text}"
        for number, texts in enumerate(each, start=1)
        for text in texts
        if text not in shared
    )
    return [*own, *shared]
