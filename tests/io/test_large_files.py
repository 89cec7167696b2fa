"""Levels and boxes of TIFF and OME-Zarr files, and a GeoTIFF's place."""

import pickle
import warnings

import dask.array
import numpy as np
import pytest
import tifffile
import zarr
from skimage.measure import block_reduce

import torchmi
from tests.io.slides import shrink_limits, texture, write_geotiff, write_slide, write_zarr
from torchmi import InputError
from torchmi.io import memory
from torchmi.io.images import as_image, open_image
from torchmi.io.tiled.lazy import LazyImage


@pytest.fixture
def small_limits(monkeypatch):
    shrink_limits(monkeypatch)


def numbers(*shape, dtype="u2"):
    return np.random.default_rng(0).integers(0, 250, shape).astype(dtype)


def boxes(shape):
    ends = np.sort(np.random.default_rng(1).integers(0, shape, (6, 2, len(shape))), 1)
    return [tuple(slice(int(a), int(b) + 1) for a, b in each.T) for each in ends]


@pytest.mark.parametrize(
    ("axes", "options"),
    [
        ("YX", {"tile": (16, 32), "compression": "lzw", "predictor": True}),
        ("YXS", {"rowsperstrip": 7, "compression": "zlib", "photometric": "rgb"}),
        ("SYX", {"tile": (32, 32), "photometric": "rgb", "planarconfig": "separate"}),
        ("SYX", {"photometric": "rgb", "planarconfig": "separate", "byteorder": ">"}),
        ("TCZYX", {"tile": (16, 16), "ome": True, "photometric": "minisblack"}),
        ("ZCYX", {"imagej": True, "truncate": True}),
    ],
)
def test_any_box_of_a_tiff_is_that_of_its_array(tmp_path, small_limits, axes, options):
    lengths = {"T": 2, "C": 3, "Z": 5, "Y": 50, "X": 71, "S": 3}
    stored = numbers(*(lengths[axis] for axis in axes))
    tifffile.imwrite(tmp_path / "a.tif", stored, metadata={"axes": axes}, **options)
    expected = stored.transpose([axes.index(axis) for axis in "ZYXTCS" if axis in axes])
    image = pickle.loads(pickle.dumps(torchmi.load(tmp_path / "a.tif", channel="all")))
    assert isinstance(image, LazyImage) and image.shape == expected.shape
    for box in boxes(image.grid.shape):
        np.testing.assert_array_equal(image.read(0, box), expected[box])
        if image.channels:
            np.testing.assert_array_equal(image.channel(1).read(0, box), expected[box][..., 1])
    np.testing.assert_array_equal(image, expected)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("microns", [None, 0.5])
def test_the_levels_of_a_slide_share_one_world(tmp_path, lazy, microns):
    rows, columns = np.indices((101, 90), dtype="f4")
    path = write_slide(tmp_path / "a.ome.tif", columns + 100 * rows, microns=microns)
    image = open_image(path, level=2, lazy=lazy)
    x, y = image.grid.to_world([3, 7]) / (microns / 1000 if microns else 1)
    assert image.shape == (26, 23) and float(image.data[3, 7]) == pytest.approx(x + 100 * y)
    resized = open_image(path, level=2, spacing="2um", lazy=lazy)
    np.testing.assert_allclose(resized.grid.to_world([3, 7]), [0.002 * x, 0.002 * y])
    with pytest.raises(InputError, match="no level 3, only 0: 101x90; 1: 51x45; 2: 26x23"):
        torchmi.load(path, level=3)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_is_read_with_its_axes_sizes_and_shifts(tmp_path, version):
    stored = numbers(2, 3, 4, 30, 41)
    moves = [([5, 1, 2, 0.5, 0.25], [0, 0, 10, 20, 30]), ([5, 1, 2, 1.5, 0.75], [0, 0, 10, 20.5, 30.25])]
    names = {"channels": [{"label": name} for name in ("DAPI", "GFP", "RFP")]}
    path = write_zarr(tmp_path / "a.zarr", [stored, stored[..., 1::3, 1::3]], "tczyx", moves, version, omero=names)
    image = torchmi.load(path, channel="GFP")
    np.testing.assert_array_equal(image, stored[:, 1].transpose(1, 2, 3, 0))
    assert (image.intent, image.metadata["time_step"], image.original.channels) == ("series", 5, ("DAPI", "GFP", "RFP"))
    np.testing.assert_allclose(image.grid.to_world([1, 4, 7]) * 1000, [31.75, 22, 12])
    np.testing.assert_allclose(torchmi.load(path, channel=0, level=1).grid.to_world([1, 1, 2]) * 1000, [31.75, 22, 12])


def test_a_level_whose_scale_is_not_that_of_its_array_fills_the_same_field(tmp_path):
    path = write_zarr(tmp_path / "a.zarr", [numbers(60, 90), numbers(16, 24)], "yx", [([1, 1],), ([2, 2],)])
    np.testing.assert_allclose(torchmi.load(path, level=1).grid.centre, torchmi.load(path).grid.centre)


def test_what_is_no_single_known_image_is_refused_with_the_reason(tmp_path):
    plate = zarr.open_group(tmp_path / "p.zarr", mode="w", zarr_format=2)
    plate.attrs["plate"] = {"wells": [{"path": "A/1"}, {"path": "B/1"}]}
    for index, well in enumerate(("A/1", "B/1")):
        plate.create_group(well).attrs["well"] = {"images": [{"path": "0"}]}
        write_zarr(tmp_path / "p.zarr" / well / "0", [np.full((4, 4), index + 1)], "yx", [([1, 1],)])
    with pytest.raises(InputError, match="2 images; choose with --series.*1: B/1/0"):
        torchmi.load(tmp_path / "p.zarr")
    assert torchmi.load(tmp_path / "p.zarr", series="B/1/0").data[0, 0] == 2
    with pytest.raises(InputError, match="one level of"):
        torchmi.load(tmp_path / "p.zarr/A/1/0/s0")
    with pytest.raises(InputError, match="OME-Zarr 0.6"):
        torchmi.load(write_zarr(tmp_path / "new.zarr", [numbers(4, 4)], "yx", [([1, 1],)], "0.6"))
    partly = write_zarr(tmp_path / "b.zarr", [np.zeros((8, 8)), np.ones((4, 4))], "yx", [([1, 1],), ([2, 2],)])
    with pytest.raises(InputError, match="level 0 holds no voxels"):
        torchmi.load(partly)


def test_a_file_that_is_cut_short_or_changes_is_refused(tmp_path, small_limits):
    path = write_slide(tmp_path / "a.ome.tif", numbers(90, 90), levels=1)
    image = torchmi.load(path)
    tifffile.imwrite(path, numbers(90, 90), tile=(32, 32))
    with pytest.raises(InputError, match="a.ome.tif: the file has changed"):
        image.read(0, (slice(0, 5), slice(0, 5)))
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(InputError, match="truncated"):
        torchmi.load(path)


@pytest.mark.parametrize("kind", ["strips", "dask", "zarr"])
def test_an_overview_is_made_where_no_level_is_stored(tmp_path, small_limits, kind):
    stored = numbers(160, 208)
    tifffile.imwrite(tmp_path / "a.tif", stored, compression="zlib", rowsperstrip=8)
    source = {"strips": tmp_path / "a.tif", "dask": dask.array.from_array(stored, 50), "zarr": zarr.array(stored)}
    image = as_image(source[kind])
    overview = image.overview(600)
    np.testing.assert_allclose(overview, block_reduce(stored, 8, np.mean))
    np.testing.assert_allclose(overview.grid.centre, image.grid.centre)


def test_what_cannot_fit_is_refused_with_its_size_and_a_way_out(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "most_bytes", lambda: 2e8)
    huge = dask.array.zeros((20_000, 30_000), dtype="u1")
    with pytest.raises(InputError, match=r"20000x30000 voxels needs at least 0.6 GB.*0.2 GB; choose a coarser level"):
        np.asarray(as_image(huge))
    with pytest.raises(InputError, match=r"20000x30000 voxels needs at least 2.4 GB.*\.ome\.zarr"):
        torchmi.apply(np.eye(3), np.ones((4, 4)), reference=huge)
    volume = np.broadcast_to(np.uint8(1), (300, 300, 300))
    with pytest.raises(InputError, match="registering 300x300x300 voxels needs.*tiled TIFF"):
        torchmi.register(volume, volume)


@pytest.mark.parametrize("name", ["b.ome.zarr", "b.ome.tif", "b.tif"])
def test_a_large_image_is_saved_as_a_pyramid_that_reads_back(tmp_path, small_limits, name):
    stored = numbers(70, 90, 3, dtype="u1")
    path = write_slide(tmp_path / "a.ome.tif", stored, 1, 0.5, "YXS")
    torchmi.save(path, tmp_path / name)
    image = torchmi.load(tmp_path / name, channel="all")
    np.testing.assert_array_equal(image, stored)
    assert image.channels == ("red", "green", "blue") and image.grid.matches(torchmi.load(path).grid)
    assert torchmi.load(tmp_path / name, level=2).grid.spacing == pytest.approx(0.002)
    with pytest.raises(InputError, match="is an input"):
        torchmi.save(tmp_path / name, tmp_path / name)


def place_of(path):
    with tifffile.TiffFile(path) as file:
        return [file.pages[0].tags.valueof(code) for code in (33550, 33922, 34735, 34737)]


@pytest.mark.parametrize("large", [False, True])
def test_geotiffs_start_from_the_map_and_keep_their_place_and_no_data(tmp_path, monkeypatch, large):
    if large:
        shrink_limits(monkeypatch)
    scene = texture((150, 260)).astype("u2")
    fixed = write_geotiff(tmp_path / "a.tif", block_reduce(scene[:, 90:], 2, np.mean).astype("u2"), metres=60)
    # The map puts it 88 of its pixels to the west, and it is 90.
    moving = write_geotiff(tmp_path / "b.tif", scene[:, :220], 500_000 - 88 * 30, no_data=9999)
    result = torchmi.register(fixed, moving, "translation", search="none")
    np.testing.assert_allclose(result.matrix[:2], [[2, 0, 90.5], [0, 2, 0.5]], atol=0.1)
    result.save(tmp_path / "out", report=False)
    torchmi.save(torchmi.apply(tmp_path / "out", moving), tmp_path / "c.tif")
    for path in (tmp_path / "out/warped.tif", tmp_path / "c.tif"):
        assert place_of(path) == place_of(fixed) and torchmi.load(path).metadata["no_data"] == 9999
        assert (tifffile.imread(path)[:, 66:] == 9999).all() and (tifffile.imread(path)[:, :64] < 300).all()
    # Another band of the moving scene, which has other pixels.
    band = write_geotiff(tmp_path / "d.tif", scene[20:, 100:], 500_000 + 12 * 30, 4_100_000 - 600)
    np.testing.assert_allclose(
        torchmi.apply(result, band).data[15:70, 10:60], result.warped.data[15:70, 10:60], atol=0.1
    )


def test_different_projections_are_refused_by_name(tmp_path):
    paths = [write_geotiff(tmp_path / f"{code}.tif", texture((40, 40)), code=code) for code in (32633, 32634)]
    with pytest.raises(InputError, match=r"zone 33N \(EPSG:32633\) and WGS 84 / UTM zone 34N \(EPSG:32634\)"):
        torchmi.register(*paths)


def test_an_overview_of_a_geotiff_keeps_its_place_with_larger_pixels(tmp_path, small_limits):
    torchmi.save(write_geotiff(tmp_path / "a.tif", numbers(80, 80, 5), planarconfig="contig"), tmp_path / "b.tif")
    torchmi.save(torchmi.load(tmp_path / "b.tif", level=2, channel="all"), tmp_path / "c.tif")
    assert place_of(tmp_path / "c.tif")[:2] == [(120, 120, 0), (0, 0, 0, 500_000, 4_100_000, 0)]
    assert tifffile.imread(tmp_path / "c.tif").shape == (20, 20, 5)


@pytest.mark.parametrize(
    ("name", "shape", "microns", "channels"),
    [
        ("6001240_labels_v0.5.zarr", (236, 68, 67, 2), 1.4416, ("LaminB1", "Dapi")),
        ("plate_ones_mip.zarr", (1080, 1280, 2), 0.1625, ("some-label-1", "some-label-2")),
        ("tubhiswt4D_sub.zarr", (2, 512, 512, 3), 1.0, None),
        ("CMU-1-Small-Region.ome.zarr", (2967, 2220, 3), 0.499, ("red", "green", "blue")),
        ("cmu-1-small-region.svs", (2967, 2220, 3), 0.499, ("red", "green", "blue")),
        ("rand_uint16.ome.tiff", (512, 128, 3), 0.29, ("red", "green", "blue")),
    ],
)
def test_files_of_other_tools(data, name, shape, microns, channels):
    with warnings.catch_warnings(action="ignore"):
        image = open_image(data / "formats" / name, "all")
    assert (image.shape, image.channels) == (shape, channels)
    assert 1000 * image.grid.spacing[-1] == pytest.approx(microns, abs=1e-4)
    for grid in image.grids:
        np.testing.assert_allclose(grid.centre, image.grid.centre, atol=grid.spacing.max() / 2)


def test_a_slide_and_its_conversion_to_zarr_have_the_same_pixels(data):
    slide = open_image(data / "formats/cmu-1-small-region.svs", "all")
    converted = open_image(data / "formats/CMU-1-Small-Region.ome.zarr", "all", series=0)
    box = slice(900, 1300), slice(1000, 1300)
    np.testing.assert_array_equal(slide.read(0, box), converted.read(0, box))
