"""Gain steps, signal drift and outlier volumes, from the level (mean signal) of each volume.

The logarithm of a volume's level is modelled as its shell's mean, plus a smooth function of its
direction, plus noise. The sizes of the last two are not known, so the evidence for a step, a drift
or an odd volume is averaged over a grid of sizes. The best of them is added to the model for as
long as the evidence is clear.
"""

from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from nccflow.core import briefly, named
from nccflow.inspection._findings import LEAVE_OUT, Finding, Stage, numbers
from nccflow.inspection._levels import Levels, measure_levels, tensor_basis
from nccflow.inspection._summary import SeriesSummary, coarsen
from nccflow.inspection._table import Table
from nccflow.inspection._volumes import LEAST_PEERS

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

_STEP = 0.03  # Least gain step reported; it changes MD at b=1000 by about 2%.
_DRIFT = 0.04  # Least drift reported; likewise, if one b=0 image comes first.
_ODD = 0.07  # Least deviation of one volume reported; likewise.
_UNEVEN = 0.08  # Least scatter within a shell reported, as a standard deviation of log signal.
_LOG_BAYES_FACTOR = 5.0  # Least log Bayes factor at which a fault is added to the model.
_MOST_TERMS = 12  # Most faults that the model takes.
# Candidate standard deviations of the log signal, from the most stable scanner up.
_SIZES = 0.002 * 2.6 ** np.arange(5)
# Candidate intensity changes from eddy currents, which are linear in the gradient.
_EDDY = (0.0, 0.04)
# Share of a typical cell's anisotropy that remains in a brain's mean signal.
_RESIDUAL_ANISOTROPY = 0.08
_PRIOR_SD = 0.3  # Prior standard deviation of a fault's size.
_SLOPE = 5e-3  # In mm²/s: how fast the signal may fall with b within one shell.


class Gain(NamedTuple):
    findings: list[Finding]
    log_gain: NDArray[np.float64]
    """The logarithm of each volume's gain, as steps and drift explain it."""
    levels: NDArray[np.float64]
    """The logarithm of each volume's level over the median of its shell."""
    steps: NDArray[np.float64]
    """The step in `log_gain` at each volume."""
    odd: NDArray[np.float64]
    """The logarithm of what each volume alone is off by, where that is reported."""


def find_gain(data: NDArray, gtab: "GradientTable", means: NDArray, skipped: NDArray) -> Gain:
    """Judge a series by the `means` that its volumes have once they are aligned."""
    summary = SeriesSummary(data, coarsen(data), np.arange(len(means)), None)
    return check_gain(summary, Table.of(gtab), skipped, Stage.MEASURED, means=means)


def check_gain(
    summary: SeriesSummary,
    table: Table,
    skipped: ArrayLike,
    stage: Stage,
    removed: ArrayLike = 1,
    means: NDArray | None = None,
) -> Gain:
    """Judge the volumes but those `skipped`, as they were before any gains were `removed`.

    `means` take the place of the levels that the summary shows.
    """
    count = len(summary.means)
    faint = [
        v for _, shell in table.groups if summary.above_noise[shell].mean() < 0.5 for v in shell
    ]
    table = table.without([*faint, *np.asarray(skipped)])
    volumes = table.volumes
    if len(volumes) <= len(table.groups):
        return Gain([], *np.zeros((4, count)))
    levels = measure_levels(summary, table)
    levels = levels._replace(values=levels.values + np.log(removed))
    for _, members in table.groups if means is not None else ():
        logs = np.log(np.asarray(means)[members])
        levels.values[members] = logs - np.median(logs)
    model = _Model(table, levels)

    time = np.linspace(-0.5, 0.5, count)
    starts = volumes[2:-1]
    few = [v for b, members in table.weighted if len(members) <= LEAST_PEERS for v in members]
    singles = volumes if levels.diverse else np.setdiff1d(volumes, few)
    index = np.arange(count)[:, None]
    terms = np.column_stack([time, 4 * time**2, index >= starts, index == singles]).astype(float)
    # Where the levels cannot decide, a run that starts with its b=0 image is the likeliest.
    odds = np.r_[2.0, 0.0, np.isin(starts, table.b0s) * 1.0, np.full(len(singles), -0.5)]
    sizes = model.select(terms[volumes], odds)
    drift, steps, odd = np.split(sizes, [2, 2 + len(starts)])

    curve = terms[:, :2] @ drift
    findings = [
        *_steps(starts, np.expm1(steps), stage),
        *_drift(curve, stage),
        *_odd(singles, np.expm1(odd)),
        *_uneven(table, levels.values - terms @ sizes, levels.errors),
    ]
    jumps, spikes = np.zeros((2, count))
    jumps[starts], spikes[singles] = steps, odd * (np.abs(np.expm1(odd)) >= _ODD)
    return Gain(findings, curve + np.cumsum(jumps), levels.values, jumps, spikes)


class _Model:
    """A Gaussian process for the levels, for each set of sizes on a grid."""

    def __init__(self, table: Table, levels: Levels) -> None:
        volumes = table.volumes
        self.levels = levels.values[volumes]
        known, odd, finer = np.zeros((3, len(volumes), len(volumes)))
        for b, members in table.groups:
            block = np.ix_(*[np.searchsorted(volumes, members)] * 2)
            offsets = _SLOPE * (table.bvals[members] - table.bvals[members].mean())
            known[block] = 1 + np.outer(offsets, offsets) + np.outer(offsets**2, offsets**2)
            if not b:
                continue
            bvecs = table.bvecs[members]
            odd[block] = cosines = np.clip(bvecs @ bvecs.T, -1, 1)
            second, fourth, sixth = (special.eval_legendre(n, cosines) for n in (2, 4, 6))
            finer[block] = fourth + 0.2 * sixth
            if levels.diverse:
                typical = levels.anisotropy[members[0]]
                allowed = shown = _RESIDUAL_ANISOTROPY * typical + 0.4 * typical**2
            else:
                allowed = 1.0
                shown = np.linalg.norm(levels.values[members] @ tensor_basis(bvecs))
                shown /= np.sqrt(len(members))
            # Where fibres are parallel, higher orders come with the second.
            known[block] += allowed**2 * second + (0.15 * shown + shown**2) ** 2 * finer[block]
        known += np.diag(levels.errors[volumes] ** 2)
        covariances = np.array([
            known + eddy**2 * odd + fine**2 * finer + white**2 * np.eye(len(volumes))
            for eddy, fine, white in product(_EDDY, _SIZES[::2], _SIZES)
        ])  # fmt: skip
        self.precisions = np.linalg.inv(covariances)
        misfits = self.precisions @ self.levels @ self.levels
        self.scores = -0.5 * (np.linalg.slogdet(covariances)[1] + misfits)

    def select(self, terms: NDArray, odds: NDArray) -> NDArray:
        """Return the size of each of the (volumes, terms); zero for those without evidence."""
        chosen: list[int] = []
        projected = self.precisions @ terms
        for _ in range(_MOST_TERMS):
            information = np.sum(projected * terms, axis=1) + _PRIOR_SD**-2
            projection = self.levels @ projected
            gains = 0.5 * (projection**2 / information - np.log(information * _PRIOR_SD**2))
            evidence = special.logsumexp(self.scores[:, None] + gains, axis=0) + odds
            evidence[chosen] = -np.inf
            best = int(evidence.argmax())
            if evidence[best] - special.logsumexp(self.scores) < _LOG_BAYES_FACTOR:
                break
            chosen.append(best)
            self.scores = self.scores + gains[:, best]
            column = projected[:, :, best]
            projected = (
                projected
                - column[:, :, None] * ((column @ terms / information[:, best, None])[:, None, :])
            )
        sizes = np.zeros(terms.shape[1])
        sizes[chosen] = (
            _PRIOR_SD**2 * special.softmax(self.scores) @ (self.levels @ projected)[:, chosen]
        )
        return sizes


def _steps(starts: NDArray, sizes: NDArray, stage: Stage) -> list[Finding]:
    large = np.abs(sizes) >= _STEP
    if not large.any():
        return []
    starts, sizes = starts[large], sizes[large]
    fault = (
        f"The gain steps by {briefly([f'{size:+.0%}' for size in sizes])} at "
        f"{named('volume', starts)}, as between joined runs"
    )
    size = float(sizes[np.abs(sizes).argmax()])
    return [stage.finding("gain-step", fault, "which biases every map", starts, size)]


def _drift(curve: NDArray, stage: Stage) -> list[Finding]:
    first, last = sorted([int(curve.argmin()), int(curve.argmax())])
    size = float(np.expm1(curve[last] - curve[first]))
    if abs(size) < _DRIFT:
        return []
    fault = f"The signal drifts by {size:+.0%} between {named('volume', (first, last))}"
    return [stage.finding("drift", fault, "which biases the diffusivities", (first, last), size)]


def _odd(volumes: NDArray, sizes: NDArray) -> list[Finding]:
    large = np.abs(sizes) >= _ODD
    if not large.any():
        return []
    volumes, sizes = volumes[large], sizes[large]
    message = (
        f"The signal is off by {briefly([f'{size:+.0%}' for size in sizes])} in "
        f"{named('volume', volumes)}, against the other volumes of the same b-value, as with "
        "another gain, motion or a wrong entry in the table. Check the table, or drop such "
        f"volumes with {LEAVE_OUT}."
    )
    size = float(sizes[np.abs(sizes).argmax()])
    return [Finding("odd-volume", "warning", message, numbers(volumes), size=size)]


def _uneven(table: Table, levels: NDArray, errors: NDArray) -> list[Finding]:
    """Find the shells whose volumes scatter widely, and not with their direction."""
    found = []
    for b, volumes in table.groups:
        basis = tensor_basis(table.bvecs[volumes] * (b > 0))
        changes = levels[volumes] - levels[volumes].mean()
        dof, explained = len(volumes) - basis.shape[1] - 1, np.sum((changes @ basis) ** 2)
        if dof >= 4 and np.ptp(table.bvals[volumes]) * _SLOPE < 2 * _UNEVEN:
            variance = (np.sum(changes**2) - explained) / dof
            least = max(_UNEVEN, 4 * errors[volumes].mean())
            if variance > least**2 and explained <= 4 * basis.shape[1] * variance:
                found.append((b, volumes, float(np.sqrt(variance))))
    if not found:
        return []
    b, volumes, size = max(found, key=lambda shell: shell[2])
    message = (
        f"The signal at b={b} varies by {size:.0%} between {named('volume', volumes)}, which their "
        "directions do not explain. Check that the table is in the order of the volumes, and that "
        "the converter gave them all one gain."
    )
    return [Finding("uneven", "warning", message, numbers(volumes), size=size)]
