"""The page of one series, put together from what each step says of its results."""

from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from typing import Any

import nibabel as nib

from nccflow._version import __version__
from nccflow._words import listed
from nccflow.io import Results
from nccflow.report._page import render
from nccflow.report._references import cited_in
from nccflow.steps import SERIES_STEPS, Fit, Step


def series_page(results: Results, warnings: Sequence[str]) -> str:
    """Return the HTML that shows a series and the `results` that came from it."""
    return render(
        "series.html",
        **from_steps(SERIES_STEPS, results),
        grid=results.series.grid,
        n_volumes=results.series.image.n_volumes,
        axes="".join(nib.aff2axcodes(results.series.grid.affine)),
        warnings=warnings,
    )


def from_steps(steps: Sequence[Step], results: Results) -> dict[str, Any]:
    """Return the sections of `steps`, and their methods paragraph with its references."""
    modules = [import_module(f"nccflow.report._{step.section}") for step in steps if step.section]
    first = [x for step in steps if not isinstance(step, Fit) for x in step.methods(results)]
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
    methods = " ".join([opening, *first, *fits])
    return {
        "stem": results.stem,
        "sections": [section for module in modules if (section := module.section(results))],
        "methods": methods,
        "references": cited_in(methods),
    }
