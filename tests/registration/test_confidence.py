"""The blocks' vote, the error bar, and the reasons for doubt."""

import csv
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, stats

import torchmi
from tests.registration.test_search import SCENE, error, motion, texture
from torchmi import Image, InputError, register
from torchmi.cli.main import main
from torchmi.kernels.block_sums import shifted_products
from torchmi.registration.confidence.blocks import Correlations
from torchmi.registration.confidence.votes import SIGNIFICANT, Votes, significance, vote
from torchmi.registration.register import Call


def pair_of(fixed, moving):
    call = Call("rigid", {})
    return call.prepare(call.read(fixed, moving)).pair


def moved(truth, side=128, at=90):
    return ndimage.affine_transform(SCENE, motion([at, at]) @ np.linalg.inv(truth), output_shape=(side, side))


FIXED = moved(np.eye(3))


@settings(max_examples=6)
@given(st.integers(2, 3), st.integers(0, 99))
def test_block_sums_are_those_of_rolled_arrays(ndim, seed):
    rng = np.random.default_rng(seed)
    first, second = rng.normal(size=(2, 3, *rng.integers(11, 15, ndim))).astype("f4")
    edges, shifts = [np.array([2, 4, 9])] * ndim, rng.integers(-2, 3, (4, ndim))
    found = shifted_products(first, second, shifts, edges)
    for sums, shift in zip(found, shifts, strict=True):
        products = (first * np.roll(second, -shift, range(1, ndim + 1))).sum(0)
        for block in np.ndindex(sums.shape):
            box = tuple(slice(*edges[0][index : index + 2]) for index in block)
            assert sums[block] == pytest.approx(products[box].sum(), abs=1e-4)


def test_the_significance_is_a_binomial_tail():
    maps = np.zeros((40, 11, 11))
    maps[:, 0, 0] = 0.5
    maps[::4, 5, 5] = 0.5001
    maps[:, 0, 0] += np.linspace(0, 1e-5, 40)
    found = Correlations(torchmi.Grid((9, 9), np.eye(3)), np.zeros((40, 2)), maps, None, None)
    # The ten that agree are the quarter that matches best. Two parameters please one, and there are twelve tests.
    assert Votes(found, 2).significance == pytest.approx(-np.log10(12 * stats.binom.sf(8, 9, 1 / 121)))


@settings(max_examples=12)
@given(st.integers(2, 3), st.integers(0, 999), st.floats(1, 6))
def test_unrelated_images_are_not_significant_and_two_contrasts_are(ndim, seed, grain):
    shape = (96, 96) if ndim == 2 else (28, 28, 28)
    one, other = (texture(*shape, seed=seed + each, grain=grain / (ndim - 1)) for each in (0, 1))
    assert significance(vote(pair_of(one, other), np.eye(ndim + 1), 0), lenient=True) < SIGNIFICANT
    assert significance(vote(pair_of(one, np.abs(one - 1)), np.eye(ndim + 1), 0)) > 2 * SIGNIFICANT


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.1, 1.0])
def test_the_uncertainty_is_the_true_error_in_world_units(noise):
    rng, found, unit = np.random.default_rng(0), [], np.diag([0.2, 0.2, 1])
    for _ in range(6):
        truth = motion(rng.uniform(-3, 3, 2), rng.uniform(-3, 3))
        images = (each + rng.normal(0, noise * each.std(), each.shape) for each in (FIXED, -moved(truth)))
        result = register(*(Image(each, unit) for each in images))
        points = np.insert(rng.uniform(0, 127, (200, 2)), 2, 1, axis=1)
        misses = points @ (result.matrix @ unit - unit @ truth).T
        found.append([np.square(misses).sum(1).mean(), result.uncertainty**2])
    true, stated = np.sqrt(np.mean(found, 0))
    assert 0.5 < true / stated < 2


@pytest.mark.parametrize("degrees", [0, 17, 45])
def test_a_free_direction_is_doubted_at_any_angle(degrees):
    rng, profile = np.random.default_rng(0), texture(400)
    across = np.moveaxis(np.indices((96, 96)), 0, -1) @ [np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]
    stripes = (ndimage.map_coordinates(profile, [across + at]) + rng.normal(0, 0.1, across.shape) for at in (50, 53))
    result = register(*stripes, "translation")
    assert "one direction" in result.reason and result.uncertainty == np.inf


@pytest.mark.parametrize(
    ("kind", "truth", "advice"),
    [
        ("translation", motion([8, -6], 7), "rigid"),
        ("rigid", motion([-6, -5], 2, 1.12), "similarity"),
        ("similarity", np.array([[1.1, 0.08, -10], [0.05, 0.92, 2], [0, 0, 1]]), "affine"),
        ("affine", np.array([[1.25, 0, -5], [0.1, 1.15, -6], [0.002, 0, 1]]), "projective"),
    ],
)
def test_too_little_freedom_names_the_kind_to_try(kind, truth, advice):
    places = np.insert(np.indices((128, 128)).reshape(2, -1), 2, 1, axis=0)
    places = np.linalg.solve(truth, places)
    moving = ndimage.map_coordinates(SCENE, places[:2] / places[2] + 90).reshape(128, 128)
    assert f'try transform="{advice}"' in register(FIXED, moving, kind).reason
    assert register(FIXED, moving, advice).status == "ok"


@pytest.mark.parametrize("fault", ["hot pixels", "lettering", "fan"])
def test_the_instrument_does_not_hold_the_pose(fault):
    rng, truth = np.random.default_rng(0), motion([5, -8])
    frames = np.stack([20 + each + rng.normal(0, 1, each.shape) for each in (FIXED, moved(truth))])
    if fault == "hot pixels":
        frames += (rng.random((128, 128)) < 0.005) * rng.uniform(20, 200, (128, 128))
    elif fault == "lettering":
        frames[:, 4:12, 4:60] = np.where(rng.random((8, 56)) < 0.4, 255, frames[:, 4:12, 4:60])
        frames[:, 118:121, 90:120] = 255
    else:
        rows, columns = np.mgrid[5:133, -64:64]
        frames *= (np.hypot(rows, columns) < 128) & (np.abs(np.arctan2(columns, rows)) < 0.6)
    result = register(*frames, "translation")
    assert error(result, truth) < 0.5 and result.status == "ok"


def test_empty_end_slices_are_no_anatomy():
    body = 10 + texture(30, 40, 40)
    fixed, moving = (np.pad(part, [(2, 2), (0, 0), (0, 0)]) for part in (body[:24], 20 - body[3:27]))
    result = register(fixed, moving, "translation")
    assert error(result, motion([-3, 0, 0])) < 0.1 and result.plan["unmasked"] == pytest.approx([24 / 28] * 2)


@pytest.mark.parametrize("stage", [None, motion([3, -186])])
def test_a_twentieth_in_common_is_enough(stage):
    scene = texture(200, 390, grain=1.5)
    result = register(scene[:, :200], scene[:, 190:], "translation", initial=stage)
    assert error(result, motion([0, -190])) < 0.1 and result.status == "ok"


def test_max_shift_chooses_the_period_and_bounds_the_motion():
    pattern = np.tile(SCENE[:24, :24], (8, 8))
    fixed, moving, start = pattern[:128, :128], pattern[31:159, 5:133], motion([-28, -3])
    result = register(fixed, moving, "translation", initial=start, max_shift=8)
    assert error(result, motion([-31, -5])) < 0.1 and result.status == "ok"
    held = register(FIXED, moved(motion([3, 0], 1)), max_shift=2)
    assert 1.9 < error(held, np.eye(3)) <= 2 and "raise max_shift" in held.reason
    with pytest.raises(InputError, match="max_shift must be more than 0"):
        register(fixed, moving, max_shift=0)


@pytest.mark.parametrize(
    ("options", "advised", "done"),
    [
        ({}, "give landmarks", "max_shift"),
        ({"initial": motion([1, 1])}, "mask", "initial"),
        ({"initial": motion([1, 1]), "search": "none"}, 'search="auto"', 'search="none"'),
    ],
)
def test_the_advice_is_something_new(options, advised, done):
    result = register(texture(64, 64), texture(64, 64, seed=1), "translation", **options)
    assert "chance" in result.reason and advised in result.reason and done not in result.reason


def test_the_report_marks_the_blocks_that_disagree():
    torn = np.where(np.arange(128) < 90, FIXED, moved(motion([7, 0])))
    result = register(FIXED, torn, "translation")
    (axes,) = (each for each in result.report().axes if each.get_title() == "edges after")
    agreeing, others = (line.get_xdata() for line in axes.lines)
    assert len(others) >= 7 and np.median(agreeing) < 90 / 128 * 280 < np.median(others)


@pytest.mark.slow
def test_the_uncertainty_reaches_every_output(tmp_path, capsys):
    rng = np.random.default_rng(0)
    frames = np.stack([moved(motion([each, 0]), 64) + rng.normal(0, 0.3, (64, 64)) for each in range(3)], -1)
    names = [str(tmp_path / f"{index}.nii") for index in range(2)]
    for index, name in enumerate(names):
        torchmi.save(Image(frames[..., index], np.eye(3)), name)
    assert main(["register", *names, "-o", str(tmp_path / "out"), "--max-shift", "5", "--no-report"]) == 0
    stated = json.loads((tmp_path / "out" / "result.json").read_text())["uncertainty"]
    assert 0.005 < stated < 0.2 and f"uncertainty: {stated:.2g} mm" in capsys.readouterr().out
    torchmi.register_series(names[0], Image(frames[..., 1:], np.eye(3))).save(tmp_path / "series", report=False)
    with (tmp_path / "series" / "motion.csv").open() as table:
        assert [float(row["uncertainty"]) for row in csv.DictReader(table)] == pytest.approx([stated] * 2, rel=0.3)
