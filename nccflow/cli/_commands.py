"""The commands for one input file: `run`, `recon`, and one for each step that has a `command`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from nccflow.cli import _options
from nccflow.cli._execute import execute, importing, process_series
from nccflow.steps import (
    ALIGN,
    CORRECT,
    DENOISE,
    FITTING,
    NOISE,
    RECON,
    REGIONS,
    SENSE_ONLY,
    SERIES_STEPS,
    TENSOR,
    Fit,
    Step,
    leading_to,
    options_of,
)


@click.command()
@_options.runs
@_options.of_steps(SERIES_STEPS)
@_options.optional_fits
@_options.running
def run(**flags: Any) -> None:
    """Denoise a series, and fit tensors and spherical harmonics.

    DWI is a NIfTI series as it came from the scanner: the noise model does not hold after motion
    correction or any other resampling. Add --correct to correct motion and distortion. A fit
    that the gradient table cannot support is skipped with a warning.

    Cite Varadarajan and Haldar (2015), IEEE Trans Med Imaging 34:2191, and for the tensors Koay et
    al. (2006), J Magn Reson 182:115.
    """
    process_series(**flags)


def command_for(step: Step) -> click.Command:
    """Return the command that runs the pipeline as far as `step`."""
    # The noise is estimated with a phase, or after the motion, only on the way to denoising.
    unused = ["phase_file", *options_of([ALIGN])] if step is NOISE else []

    @click.command(step.name, help=step.command)
    @(_options.files("DWI") if step is NOISE else _options.runs)
    @_options.of_steps(
        leading_to(CORRECT if step is DENOISE else step, SERIES_STEPS), without=unused
    )
    @_options.of_options(REGIONS.options if isinstance(step, Fit) else ())
    @_options.running
    def command(**flags: Any) -> None:
        process_series(**flags, goal=step)

    return command


@click.command(help=RECON.command)
@_options.files("KSPACE")
@_options.of_options(RECON.options)
@click.option("--tensor", is_flag=True, help="Go on to fit tensors, and write FA and other maps.")
@_options.of_options([FITTING["shells"], *TENSOR.options])
@_options.of_steps(SENSE_ONLY)
@_options.running
def recon(out_dir: Path, work_dir: Path | None, force: bool, quiet: bool, **flags: Any) -> None:
    with importing():
        from nccflow.runner import init_kspace_file_wf

    build = partial(init_kspace_file_wf, flags, out_dir, force=force)
    execute(build, [flags["in_file"]], out_dir, work_dir=work_dir, quiet=quiet)
