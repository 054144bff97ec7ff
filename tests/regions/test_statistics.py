import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from nibabel.eulerangles import euler2mat

from nccflow import InputError, region_statistics

SHAPE, AFFINE = (8, 9, 7), from_matvec(np.diag([-2.0, 2, 3]), [5, -7, 1])
VALUES = np.random.default_rng(0).random(SHAPE)


def finer(factors):
    return AFFINE @ from_matvec(np.diag(1 / np.array(factors)), 0.5 / np.array(factors) - 0.5)


def test_on_one_grid_the_statistics_are_numpy_s():
    rng = np.random.default_rng(1)
    labels, mask = rng.choice([0, 3, 614454277], SHAPE), rng.random(SHAPE) < 0.7
    maps = {"fa": VALUES, "flags": 4 * (VALUES > 0.9)}
    table = region_statistics(maps, labels, affine=AFFINE, mask=mask, names={3: "a"})
    assert table["index"].tolist() == [3, 614454277] and table["name"].tolist() == ["a", None]
    for row, index in enumerate(table["index"]):
        x = VALUES[mask & (labels == index)]
        expected = {
            **{"voxels": len(x), "volume_ml": 0.012 * len(x)},
            "in_mask_percent": 100 * mask[labels == index].mean(),
            "flagged_percent": 100 * np.mean(x > 0.9),
            **{"fa_mean": x.mean(), "fa_median": np.median(x), "fa_sd": x.std(ddof=1)},
        }
        assert {key: table[key][row] for key in list(table)[2:]} == pytest.approx(expected)


@pytest.mark.parametrize("factors", [(2, 2, 3), (4, 1, 5)])
def test_finer_labels_count_by_their_share_in_any_order_of_axes(factors):
    labels = np.random.default_rng(2).integers(0, 3, np.multiply(SHAPE, factors))
    repeated = np.kron(VALUES, np.ones(factors))
    swapped = finer(factors)[:, [2, 0, 1, 3]]
    table = region_statistics(
        {"x": VALUES}, labels.transpose(2, 0, 1), affine=AFFINE, labels_affine=swapped
    )
    parts = [repeated[labels == index] for index in (1, 2)]
    assert table["voxels"] == pytest.approx([len(x) / np.prod(factors) for x in parts])
    assert table["x_mean"] == pytest.approx([x.mean() for x in parts])
    assert table["x_median"] == pytest.approx([np.median(x) for x in parts])


def test_a_small_shift_gives_a_small_share():
    labels, step = np.zeros(SHAPE), np.zeros(SHAPE)
    labels[2], step[3] = 1, 1
    shifted = AFFINE @ from_matvec(np.eye(3), [0.04, 0, 0])
    table = region_statistics({"x": step}, labels, affine=AFFINE, labels_affine=shifted)
    assert table["x_mean"] == pytest.approx([0.04], abs=0.003)


def test_an_oblique_ball_keeps_its_volume_and_its_centre():
    own = from_matvec(0.5 * euler2mat(0.4, -0.3, 0.7), [-2, 1, 10]) @ from_matvec(
        np.eye(3), [-16] * 3
    )
    points = apply_affine(own, np.moveaxis(np.indices((33,) * 3), 0, -1))
    ball = np.linalg.norm(points - [-2, 1, 10], axis=-1) < 6
    y = apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))[..., 1]
    table = region_statistics({"y": y}, ball, affine=AFFINE, labels_affine=own)
    assert table["volume_ml"] == pytest.approx([ball.sum() * 0.5**3 / 1000], rel=0.005)
    assert table["y_mean"] == pytest.approx([1], abs=0.02)


def test_what_is_absent_masked_or_beyond_the_image_is_not_zero():
    labels, mask, values = np.zeros((16, 9, 7)), np.ones(SHAPE, bool), VALUES.copy()
    labels[0], labels[6:10], labels[12], labels[1] = 1, 2, 3, np.nan
    mask[0], values[6] = False, np.nan
    table = region_statistics(
        {"x": values}, labels, affine=AFFINE, labels_affine=AFFINE, mask=mask, names={0: "", 9: "z"}
    )
    assert table["index"].tolist() == [1, 2, 3, 9]
    np.testing.assert_allclose(table["in_mask_percent"], [0, 50, 0, np.nan])
    np.testing.assert_allclose(table["x_mean"], [np.nan, VALUES[7].mean(), np.nan, np.nan])


def test_a_catalogue_of_names_adds_no_rows():
    names = dict.fromkeys(range(1200), "name")
    assert (
        len(region_statistics({"x": VALUES}, VALUES > 0.5, affine=AFFINE, names=names)["name"]) == 1
    )


@pytest.mark.parametrize(
    ("cause", "labels"),
    [
        ("fractions", VALUES),
        ("999,999 labels", np.arange(10**6).reshape(100, 100, 100)),
        ("holds 0 labels", 0 * VALUES),
        ("holds -1", -np.ones(SHAPE)),
        ("holds inf", np.full(SHAPE, np.inf)),
        ("one 3-D image", np.ones((*SHAPE, 2))),
        ("give labels_affine", np.ones((3, 3, 3))),
    ],
)
def test_what_is_no_label_image_is_refused(cause, labels):
    with pytest.raises(InputError, match=cause):
        region_statistics({"x": VALUES}, labels, affine=AFFINE)
