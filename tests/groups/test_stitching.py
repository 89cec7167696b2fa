import numpy as np
import pytest
from scipy import ndimage

import torchmi
from tests.groups.scenes import picture, positions, texture, tiles_of
from torchmi import Image, InputError, stitch
from torchmi.groups import overlaps
from torchmi.groups.poses import translation
from torchmi.groups.run import Found
from torchmi.groups.stage import grid_steps, read_listing
from torchmi.io.pictures import picture_grid, with_pixel_size

SCENE = texture((280, 280))


def centred(values):
    return values - np.mean(values, 0)


@pytest.fixture
def answers(monkeypatch):
    """Let the true positions, and planted errors, stand in for the registration of a link."""

    def plant(stage, truth, errors=()):
        def _link(_, *tiles):
            i, j = (int(each.name) for each in tiles)
            shift = (truth - stage)[i] - (truth - stage)[j] + dict(errors).get((i, j), 0)
            return Found(translation(shift), evidence={"uncertainty": 0.05})

        monkeypatch.setattr(overlaps, "_link", _link)

    return plant


def test_the_mosaic_is_the_scene_and_a_blank_tile_keeps_its_stage_position():
    colours = np.dstack([SCENE, SCENE / 2, 255 - SCENE]).clip(0, 255).astype(np.uint8)
    _, stage, truth = tiles_of(SCENE, (2, 3))
    tiles = [picture(colours[y : y + 80, x : x + 80], ["red", "green", "blue"]) for x, y in truth]
    tiles[2] = tiles[2].with_data(np.full((80, 80, 3), 9, np.uint8))
    group, sound = stitch(tiles, grid=(2, 3), overlap=0.3), [0, 1, 3, 4, 5]
    assert [result.status for result in group.results] == ["ok", "ok", "doubtful", "ok", "ok", "ok"]
    found = positions(group)
    np.testing.assert_allclose(centred(found[sound]), centred(truth[sound]), atol=0.1)
    np.testing.assert_allclose((found - stage)[2], (found - stage)[sound].mean(0), atol=1e-6)
    assert "blank" in group.results[2].reason and group.status == "doubtful" and not group.failed
    x, y = truth[0] - found[0]
    expected, mosaic = ndimage.shift(colours.astype(float), (-y, -x, 0)), np.array(group.image)
    assert mosaic.dtype == np.uint8 and np.abs(mosaic[8:130, 8:130] - expected[8:130, 8:130]).mean() < 0.6


def test_volumes_are_placed_by_their_headers():
    scene, truth = texture((100, 50, 30), width=1.2), np.array([[0, 2, 1], [39, 0, 2]])
    size = np.diag([0.5, 0.5, 1, 1])
    tiles = [
        Image(scene[x : x + 60, y : y + 44, z : z + 26], translation([start, 0, 0]) @ size)
        for (x, y, z), start in zip(truth, (10, 28), strict=True)
    ]
    group = stitch(tiles)
    firsts = [torchmi.apply_to_points(each, each.moving.affine[:3, 3], points_in="moving") for each in group.results]
    np.testing.assert_allclose(firsts[1] - firsts[0], [19.5, -1, 1], atol=0.1)
    assert group.status == "ok" and group.image.shape == (99, 46, 27) and group.report().axes


def test_a_link_that_breaks_loops_is_dropped_and_a_tile_in_two_minds_is_doubtful(answers):
    tiles, stage, truth = tiles_of(SCENE, (4, 4), step=62)
    answers(stage, truth, {(9, 10): [7, -4], (0, 1): [0, 9]})
    group = stitch(tiles, stage)
    assert [index for index, each in enumerate(group.results) if each.reason] == [0]
    assert group.results[9].evidence["dropped"] == 1
    np.testing.assert_allclose(centred(positions(group)[1:]), centred(truth[1:]), atol=1e-6)


def test_tiles_that_only_the_stage_ties_to_the_rest_are_doubtful(answers):
    tiles, stage, truth = tiles_of(texture((90, 400)), (1, 6))
    tiles[3] = picture(np.zeros((80, 80)))
    answers(stage, truth)
    assert [each.status for each in stitch(tiles, stage).results] == ["ok"] * 3 + ["doubtful"] * 3


@pytest.mark.parametrize("measured", [False, True])
def test_uneven_light_is_divided_out(answers, measured):
    tiles, stage, truth = tiles_of(SCENE, (3, 3), jitter=0)
    y, x = np.mgrid[-1:1:80j, -1:1:80j]
    light = np.exp(0.1 * x - 0.3 * (x**2 + y**2))
    light /= light.mean()
    tiles = [picture(np.array(each) * light) for each in tiles]
    answers(stage, truth)
    plain, even = (stitch(tiles, stage, flat_field=each).image for each in (False, 7 * light if measured else True))
    errors = [np.abs(np.array(each) - SCENE[:192, :192]).mean() for each in (plain, even)]
    assert errors[0] > 10 and errors[1] < (0.01 if measured else 1)


@pytest.mark.parametrize(("unit", "scale"), [(None, 0.002), ("um", 2), ("px", 1)])
def test_positions_in_any_unit(answers, unit, scale):
    tiles, stage, truth = tiles_of(SCENE, (2, 2))
    tiles = [each.placed(with_pixel_size(each.grid, np.full(2, 0.002))) for each in tiles]
    answers(0.002 * stage, 0.002 * truth)
    found = positions(stitch(tiles, scale * stage + 1000, unit=unit)) / 0.002
    np.testing.assert_allclose(found, truth - truth.min(0), atol=1e-5)


def test_neighbours_share_a_side_and_not_just_a_corner():
    grid, stage = picture_grid((50, 60)), grid_steps(1000, (25, 40), 0.1, "snake-columns") * [60, 50]
    pairs = overlaps.neighbours([torchmi.Grid(grid.shape, translation(each) @ grid.affine) for each in stage])
    steps = [sorted(np.abs(stage[i] - stage[j]).round()) for i, j in pairs]
    assert steps.count([0, 54]) == 25 * 39 and steps.count([0, 45]) == 24 * 40 == len(steps) - 25 * 39


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("# Define\ndim = 2\n\n# the tiles\na b.tif; ; (0.0, -1.5)\r\nc.tif; ; (4.5E1, 2)\n", "px"),
        ("Slide 3\nFile;X (µm);Y (µm)\na b.tif;0;-1,5\nc.tif;45;2\n", "μm"),
        ("y,x,file\n-1.5,0,a b.tif\n2,45,c.tif", None),
    ],
)
def test_listings(tmp_path, text, unit):
    (tmp_path / "tiles.txt").write_text(text, "utf-8")
    files, found, stated = read_listing(tmp_path / "tiles.txt")
    assert (files, found.tolist(), stated) == ([tmp_path / "a b.tif", tmp_path / "c.tif"], [[0, -1.5], [45, 2]], unit)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("dim = 2\na.tif; ; (0, 0)\nb.tif; ; (0, x)", "line 3"),
        ("dim = 2\na.lif; 3; (0, 0)", "series"),
        ("file,x\na.tif,0", "x and y"),
        ("file,x,y\na.tif,0,5,1,5", "more cells"),
        ("a.tif", "no TileConfiguration"),
    ],
)
def test_bad_listings(tmp_path, text, said):
    (tmp_path / "tiles.txt").write_text(text)
    with pytest.raises(InputError, match=said):
        read_listing(tmp_path / "tiles.txt")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, "one place"),
        ({"positions": [[0, 0], [5000, 0]]}, "no two tiles overlap"),
        ({"positions": [[0, 0]]}, "2 rows of 2"),
        ({"positions": [[0, 0], [56, 0]], "unit": "um"}, "no pixel size"),
        ({"positions": [[0, 0], [56, 0]], "grid": (1, 2)}, "choose one"),
        ({"grid": (2, 2)}, "needs 4 tiles"),
        ({"grid": (1, 2), "overlap": 10}, "share of a tile"),
        ({"grid": (1, 2), "transform": "bspline"}, "linear"),
        ({"grid": (1, 2), "flat_field": np.ones((8, 8))}, "does not fit"),
        ({"grid": (1, 2), "scheduler": "tcp://127.0.0.1:1"}, "output folder"),
        ({"grid": (1, 2), "worker": 2}, "unknown option worker"),
    ],
)
def test_refusals(options, said):
    with pytest.raises(InputError, match=said):
        stitch(tiles_of(SCENE, (1, 2))[0], **options)


@pytest.mark.slow
def test_real_tiles_of_a_mostly_bare_dish(data):
    folder = data / "field/tiles-phase"
    rows = np.genfromtxt(folder / "tiles.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    group = stitch([folder / row[0] for row in rows], np.c_[rows["stage_x"], rows["stage_y"]])
    np.testing.assert_allclose(centred(positions(group)), centred(np.c_[rows["x"], rows["y"]]), atol=1)
