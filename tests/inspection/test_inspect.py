"""Each kind of fault is found with its size and its place, and valid series raise no alarm."""

from functools import cache

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.denoise.localpca import mppca

from nccflow import DataWarning, InputError, inspect_series
from nccflow.inspection import check_labels
from nccflow.simulate import add_noise
from tests.support import corruptions
from tests.support.corruptions import CORRUPTIONS, names_cause
from tests.support.scans import load_scan
from tests.support.valid_series import KINDS, head, shelled, valid_series


@cache
def small(name):
    rng = np.random.default_rng(1)
    if name == "one shell":
        gtab, n_coils = shelled([(1000, 20)], 1, rng, spread=True), 1
    else:
        gtab, n_coils = shelled([(700, 12), (2000, 15)], 4, rng, spread=True), 3
    return add_noise(head(gtab, rng, (32, 36, 20)), 20, n_coils), gtab


SERIES = pytest.mark.parametrize("series", ["one shell", "two shells"])


def only(kind, data, gtab, **options):
    (finding,) = inspect_series(data, gtab, **options).findings
    assert finding.kind == kind
    return finding


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_valid_series_has_no_finding(kind):
    assert inspect_series(*valid_series(kind)).findings == ()


@pytest.mark.slow
@SERIES
@pytest.mark.parametrize("fault", CORRUPTIONS)
def test_each_fault_is_named(series, fault):
    corrupted = CORRUPTIONS[fault](*small(series), np.random.default_rng(0))
    found = inspect_series(corrupted.data, corrupted.gtab)
    assert names_cause(found, corrupted), found.findings
    dropped = corrupted.volumes if corrupted.kinds[0] in ("empty", "noise-only", "computed") else ()
    assert set(range(corrupted.data.shape[3])) - set(found.volumes) == set(dropped)


@SERIES
@pytest.mark.parametrize("factor", [0.8, 1.1])
def test_the_size_of_a_step_and_of_a_drift(series, factor):
    data, gtab = small(series)
    count = data.shape[3]
    step = only("gain-step", data * np.where(np.arange(count) >= 11, factor, 1), gtab)
    assert step.volumes == (11,) and step.size == pytest.approx(factor - 1, abs=0.015)
    drift = only("drift", data * np.linspace(1, factor, count), gtab)
    assert drift.size == pytest.approx(factor - 1, abs=0.02)


@SERIES
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_lost_slice_is_found_along_any_axis(series, axis):
    data, gtab = small(series)
    data, volume = data.copy(), int(np.flatnonzero(gtab.bvals)[3])
    left = 0.4 * inspect_series(data, gtab).slice_signal[volume, 9]  # Fibres shade a slice too.
    data[:, :, 9, volume] *= 0.4
    found = inspect_series(np.moveaxis(data, 2, axis), gtab)
    (lost,) = found.findings
    assert (lost.volumes, lost.slices, found.slice_axis) == ((volume,), (9,), axis)
    assert lost.size == pytest.approx(1 - left, abs=0.03)
    assert found.slice_signal[volume, 9] == pytest.approx(left, abs=0.03)


@pytest.mark.parametrize(("series", "helps"), [("one shell", False), ("two shells", True)])
def test_the_correction_is_advised_only_if_it_can_replace_the_slice(series, helps):
    corrupted = corruptions.lost_slices(*small(series), np.random.default_rng(0), b0=True)
    assert ("--correct" in only("lost-slice", corrupted.data, corrupted.gtab).message) == helps


@SERIES
def test_the_size_of_a_shift(series):
    data, gtab = small(series)
    data = data.copy()
    data[..., 7] = np.roll(data[..., 7], 2, axis=0)
    motion = only("motion", data, gtab)
    assert motion.volumes == (7,) and motion.size == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_unit_of_the_values_is_no_matter(scale):
    corrupted = corruptions.lost_slices(*small("one shell"), np.random.default_rng(0))
    assert only("lost-slice", scale * corrupted.data, corrupted.gtab).volumes == corrupted.volumes


@pytest.mark.parametrize("kind", ["adult", "ex vivo"])
def test_earlier_denoising_shows_without_a_background(kind):
    data, gtab = valid_series(kind, n_coils=4, noise=2)
    data = data[8:36, 8:40, 6:13]
    inside = np.pad(np.ones((22, 26, 7, 1), bool), ((3, 3), (3, 3), (0, 0), (0, 0)))
    assert inspect_series(inside * data, gtab).findings == ()
    only("denoised", inside * mppca(data, patch_radius=2), gtab)


def test_select_and_enforce():
    data, gtab = small("two shells")
    data = data.copy()
    data[..., 5] = np.nan
    found = inspect_series(data, gtab, leave_out=[2])
    kept, table = found.select(data, gtab)
    np.testing.assert_array_equal(kept, np.delete(data, [2, 5], axis=3))
    np.testing.assert_array_equal(table.bvals, np.delete(gtab.bvals, [2, 5]))
    with pytest.warns(DataWarning, match=r"^Volume 5 \(counted from 0\)"):
        found.enforce()
    with pytest.raises(InputError, match="no volume 31 to leave out"):
        inspect_series(data, gtab, leave_out=[31])


def test_a_table_in_another_order_stops_only_the_fits():
    data, gtab = small("one shell")
    found = inspect_series(np.roll(data, -1, axis=3), gtab)
    with pytest.raises(InputError, match=r"b=0 at volume 0 .* unweighted in volume 20"):
        found.enforce()
    with pytest.warns(DataWarning, match="does not match"):
        found.enforce(fit=False)


def test_the_loss_of_the_only_b0_image_is_the_reason_for_no_fit():
    data, gtab = small("one shell")
    with pytest.raises(InputError, match=r"Volume 0 .* empty .* leaves no b=0 image"):
        inspect_series(data * (gtab.bvals > 0), gtab).enforce()


def test_spherical_encoding_is_not_compared_with_linear():
    data, gtab = small("one shell")
    weaker = add_noise(np.repeat(0.7 * data[..., 1:].mean(3, keepdims=True), 6, axis=3), 20)
    table = gradient_table(
        np.r_[gtab.bvals, gtab.bvals[1:7]],
        bvecs=np.vstack([gtab.bvecs, gtab.bvecs[1:7]]),
        btens=np.array(["LTE"] * 21 + ["STE"] * 6),
    )
    assert inspect_series(np.concatenate([data, weaker], axis=3), table).findings == ()


@pytest.mark.parametrize(
    ("metadata", "what"),
    [
        ({"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]}, "a phase image"),
        ({"ImageType": "DERIVED\\PRIMARY\\DIFFUSION\\ADC"}, "an ADC map"),
        ({"ImageTypeText": ["DERIVED", "DIFFUSION", "FA"]}, "an FA map"),
        ({"Units": "rad"}, "a phase image"),
        ({"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "NONE", "MOSAIC"]}, None),
        ({"ImageType": None}, None),
    ],
)
def test_labels(metadata, what):
    causes = [finding.message.partition(",")[0] for finding in check_labels(metadata)]
    assert causes == [f"The image is {what}"] * (what is not None)


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("prisma ap", []),
        ("philips", []),
        ("multishell", []),
        ("straight", []),
        ("cima", []),
        ("terra", []),
        ("ap", ["eddy"]),
    ],
)
def test_real_scans(real_data, name, kinds):
    data, gtab, size = load_scan(real_data, name)
    assert [x.kind for x in inspect_series(data, gtab, voxel_size=size).findings] == kinds


def test_the_real_lost_slice(real_data):
    data, gtab, size = load_scan(real_data, "dropout")
    lost = only("lost-slice", data, gtab, voxel_size=size)
    assert (lost.volumes, lost.slices) == ((8,), (15,)) and lost.size > 0.8
