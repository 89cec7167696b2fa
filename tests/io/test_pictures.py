"""Microscopes' TIFFs, and pictures on their way through a registration."""

import numpy as np
import PIL.Image
import PIL.ImageOps
import pytest
import SimpleITK as sitk
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tests.io.scenes import pose
from torchmi import (
    Affine,
    FreeForm,
    InputError,
    Result,
    SeriesResult,
    apply,
    load,
    load_transform,
    pyramid,
    save,
    save_transform,
)
from torchmi.io.voxels import opaque, volume_of
from torchmi.registration.prepare.inputs import Inputs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RANDOM = np.random.default_rng(0)
HYPERSTACK = RANDOM.integers(0, 60000, (3, 5, 2, 8, 6), "u2")
GREY = RANDOM.integers(0, 255, (8, 6), "u1")
SHIFT = pose(0, (3, 0))


def tiff(path, data, **options):
    tifffile.imwrite(path, data, **options)
    return path


@pytest.mark.parametrize("dtype", ["i1", "i2", "u4", "f2", "f4", "f8"])
@pytest.mark.parametrize(
    "options", [{"compression": "lzw"}, {"compression": "zlib", "tile": (16, 16), "bigtiff": True}]
)
def test_any_type_and_compression(tmp_path, dtype, options):
    values = np.arange(-24, 24).reshape(8, 6).astype(dtype)
    image = np.asarray(load(tiff(tmp_path / "a.tif", values, byteorder=">", **options)))
    assert image.dtype == dtype and np.array_equal(image, values)


@given(st.permutations("TZC"), st.sets(st.sampled_from("TZC")), st.sampled_from(["a.tif", "a.ome.tif"]))
def test_axes_in_any_order_are_read_and_written(tmp_path_factory, order, absent, name):
    folder = tmp_path_factory.mktemp("axes")
    values = HYPERSTACK[tuple(0 if axis in absent else slice(None) for axis in "TZC")]
    present, axes = ("".join(axis for axis in listed if axis not in absent) + "YX" for listed in ("TZC", order))
    sizes = {"PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2}
    metadata = {"axes": axes, "TimeIncrement": 4, **sizes}
    tiff(folder / "in.tif", np.einsum(f"{present}->{axes}", values), ome=True, metadata=metadata)
    image = load(folder / "in.tif", channel="all")
    save(image, folder / name)
    expected = np.einsum(f"{present}->{''.join(axis for axis in 'ZYXTC' if axis in present)}", values)
    for read in (image, load(folder / name, channel="all")):
        np.testing.assert_array_equal(read, expected)
        np.testing.assert_allclose(read.grid.spacing, [2e-3, 5e-4, 2.5e-4][-read.ndim :])
        assert (read.intent, read.channels is None) == (None if "T" in absent else "series", "C" in absent)
        assert read.metadata["time_step"] == 4


@pytest.mark.parametrize(("unit", "mm"), [("micron", 1e-3), ("\\u00B5m", 1e-3), ("nm", 1e-6), ("inch", None)])
def test_imagej_calibration(tmp_path, unit, mm):
    metadata = {"axes": "ZCYX", "unit": unit, "spacing": 3}
    path = tiff(tmp_path / "a.tif", HYPERSTACK[0], imagej=True, resolution=(4, 2), metadata=metadata)
    image = load(path, channel=1)
    np.testing.assert_array_equal(image, HYPERSTACK[0, :, 1])
    np.testing.assert_allclose(image.grid.to_world([1, 1, 1]), np.array([0.25, 0.5, 3]) * mm if mm else 1)
    assert load(path, channel=1, spacing="pixels").grid.to_world([1, 2, 3]).tolist() == [3, 2, 1]


def test_channels_need_a_choice(tmp_path):
    metadata = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    path = tiff(tmp_path / "a.ome.tif", HYPERSTACK[0, 0], metadata=metadata)
    with pytest.raises(InputError, match="2 channels; choose with --channel.*DAPI, GFP"):
        load(path)
    save(load(path, channel="all"), tmp_path / "b.tif")
    np.testing.assert_array_equal(load(tmp_path / "b.tif", channel="gfp"), HYPERSTACK[0, 0, 1])
    np.testing.assert_array_equal(load(path, channel="mean"), HYPERSTACK[0, 0].mean(0))


def test_axes_and_spacing_can_be_given(tmp_path):
    path = tiff(tmp_path / "a.tif", HYPERSTACK[:, :, 0], photometric="minisblack")
    with pytest.raises(InputError, match="--axes"):
        load(path)
    image = load(path, axes="TZYX", spacing="0.5,0.25,2um")
    np.testing.assert_array_equal(image, np.moveaxis(HYPERSTACK[:, :, 0], 0, -1))
    np.testing.assert_allclose(image.grid.to_world([1, 1, 1]), [5e-4, 2.5e-4, 2e-3])
    for spacing in ("1,2", "3 furlongs", -1, "nan"):
        with pytest.raises(InputError, match="spacing must be"):
            load(path, axes="TZYX", spacing=spacing)


@pytest.mark.parametrize("ome", [False, True])
def test_several_images_in_one_file(tmp_path, ome):
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=ome) as writer:
        for page in (GREY[::2, ::2], GREY, GREY // 2):
            writer.write(page)
    if ome:
        with pytest.raises(InputError, match="3 images; choose with --series"):
            load(tmp_path / "a.tif")
    else:
        np.testing.assert_array_equal(load(tmp_path / "a.tif"), [GREY, GREY // 2])
    np.testing.assert_array_equal(load(tmp_path / "a.tif", series=2), GREY // 2)


@pytest.mark.parametrize("options", [{"metadata": None}, {}, {"imagej": True}, {"ome": True}])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_truncated_stack_is_refused_and_the_limit_holds(tmp_path, options, compression):
    options = {"metadata": {"axes": "ZYX"}, "compression": compression} | options
    path = tiff(tmp_path / "a.tif", RANDOM.integers(0, 255, (6, 60, 50), "u1"), **options)
    with pytest.raises(InputError, match="6x60x50 voxels, over the limit"):
        load(path, max_voxels=17999)
    path.write_bytes(path.read_bytes()[:11000])
    with pytest.raises(InputError, match="a.tif"):
        load(path)


@pytest.mark.parametrize("mode", ["1", "CMYK", "YCbCr", "P"])
def test_colour_models_as_pillow_shows_them(tmp_path, mode):
    picture = PIL.Image.fromarray(HYPERSTACK[:, 0, 0].astype("u1").transpose(1, 2, 0)).convert(mode)
    picture.save(tmp_path / "a.tif", compression="tiff_lzw")
    expected = picture.convert("L" if mode == "1" else "RGB")
    np.testing.assert_allclose(np.array(load(tmp_path / "a.tif", channel="all"), int), np.array(expected), atol=2)


def test_masks_are_never_inverted(tmp_path):
    np.testing.assert_array_equal(load(tiff(tmp_path / "a.tif", GREY > 99)), 255 * (GREY > 99))
    table = np.tile(np.arange(256, dtype="u1")[::-1], (3, 1))
    np.testing.assert_array_equal(load(tiff(tmp_path / "a.tif", GREY, imagej=True, colormap=table)), GREY)
    np.testing.assert_array_equal(load(tiff(tmp_path / "a.tif", GREY, photometric="miniswhite")), 255 - GREY)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.tif", "a.jpg"])
def test_itk_finds_each_pixel_where_our_transform_says(tmp_path, name, orientation):
    pixels, exif = np.zeros((24, 32), "u1"), PIL.Image.Exif()
    pixels[9, 12], exif[274] = 255, orientation
    picture = PIL.Image.fromarray(pixels)
    picture.save(path := tmp_path / name, exif=exif, dpi=(72, 150))
    picture.getexif()[274] = orientation
    image = load(path)
    np.testing.assert_array_equal(np.asarray(image) > 128, np.array(PIL.ImageOps.exif_transpose(picture)) > 128)
    save(np.zeros(image.shape, "u1"), tmp_path / "fixed.png")
    save_transform(SHIFT, tmp_path / "a.tfm", tmp_path / "fixed.png", path)
    moving, fixed = sitk.ReadImage(path), sitk.ReadImage(tmp_path / "fixed.png")
    theirs = sitk.GetArrayFromImage(sitk.Resample(moving, fixed, sitk.ReadTransform(tmp_path / "a.tfm")))
    assert np.atleast_3d(theirs)[..., 0].argmax() == np.asarray(image).argmax() - 3


@pytest.mark.parametrize("name", ["a.tfm", "a.mat", "a.nii.gz"])
def test_transforms_between_pictures_with_a_resolution(tmp_path, name):
    PIL.Image.fromarray(GREY).save(scan := tmp_path / "a.tif", dpi=(300, 300))
    PIL.Image.fromarray(GREY).save(plain := tmp_path / "a.png")
    point = torch.tensor([1.0, 2.0])
    # The second is a file that counts pixels, as those without a note do.
    for written_for, read_for in [(scan, scan), (plain, scan), *([(scan, plain)] if name != "a.mat" else [])]:
        save_transform(SHIFT, tmp_path / name, written_for, written_for)
        np.testing.assert_allclose(load_transform(tmp_path / name, read_for, read_for)(point).detach(), [4, 2], 1e-5)
    sitk.WriteTransform(sitk.TranslationTransform(2, (3 * 25.4 / 300, 0)), tmp_path / "theirs.tfm")
    np.testing.assert_allclose(load_transform(tmp_path / "theirs.tfm", scan, scan).matrix.detach(), SHIFT, atol=1e-6)


@pytest.mark.parametrize("spacing", ["pixels", None])
def test_a_result_applies_to_pictures_with_and_without_a_calibration(tmp_path, spacing):
    path = tiff(tmp_path / "a.tif", GREY, imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    save(GREY, tmp_path / "labels.png")
    image = load(path, spacing=spacing)
    layer, size = FreeForm(image.grid, 4 * image.grid.spacing), image.grid.spacing[0]
    result = Result(Affine.from_matrix(pose(0, (3 * size, 0))) @ layer, image, image)
    result.save(tmp_path / "out", report=False)
    for transform in (result, tmp_path / "out", tmp_path / "out/transform.tfm"):
        for source in (path, tmp_path / "labels.png"):
            for reference in (None, path):
                moved = apply(transform, source, labels=True, reference=reference)
                np.testing.assert_array_equal(moved.data[:, :3], GREY[:, 3:])


def test_a_pair_and_its_masks_share_one_unit(tmp_path):
    path = tiff(tmp_path / "a.tif", GREY, imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    save(GREY > 99, tmp_path / "a.png")
    np.testing.assert_array_equal(Inputs.read(path, path, tmp_path / "a.png", None, None).masks[0], GREY > 99)
    with pytest.warns(UserWarning, match="all are taken in pixels"):
        assert Inputs.read(path, tmp_path / "a.png", None, None, None).images[0].grid.spacing.tolist() == [1, 1]
    with pytest.warns(UserWarning, match="1,000 times as wide.*--spacing"):
        Inputs.read(path, load(path, spacing=0.5), None, None, None)
    with pytest.warns(UserWarning, match="needs --spacing pixels"):
        apply(pose(0, (30, 0)), path)


def slide(dtype="u1", paper=(250, 240, 230)):
    pixels = np.empty((20, 24, 3), dtype)
    pixels[:] = paper
    pixels[5:, 6:18] = RANDOM.integers(20, 200, (15, 12, 3))
    return pixels * (257 if dtype == "u2" else 1)


@pytest.mark.parametrize(("name", "dtype"), [("a.png", "u1"), ("a.png", "u2"), ("a.tif", "u2")])
@pytest.mark.parametrize("channel", [None, "green"])
def test_colour_and_background_survive_a_result(tmp_path, name, dtype, channel):
    pixels = slide(dtype)
    sitk.WriteImage(sitk.GetImageFromArray(pixels, isVector=True), tmp_path / name)
    image = load(tmp_path / name, channel=channel)
    result = Result(Affine.from_matrix(SHIFT), image, image)
    result.save(tmp_path, report=False)
    assert result.warped.data[0, -1] == image.data[0, 0]
    expected = np.roll(pixels, -3, 1)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "warped.png")), expected)
    np.testing.assert_allclose(tifffile.imread(tmp_path / "warped.tif"), expected, rtol=1e-4)
    np.testing.assert_allclose(apply(result, tmp_path / name), expected, rtol=1e-4)


def test_a_picture_without_a_background_gets_zero(tmp_path):
    save(RANDOM.integers(1, 255, (50, 60), "u1"), tmp_path / "a.png")
    assert not apply(SHIFT, tmp_path / "a.png").data[:, -3:].any()


def test_tissue_that_fills_the_field_is_no_background(tmp_path):
    rng = np.random.default_rng(0)
    tissue = ndimage.gaussian_filter(rng.normal(size=(90, 100)), 3)
    # Fluorescent tissue, a bare camera's offset, and a bright field; a hot spot in the first two.
    light = np.stack([1000 * np.exp(0.5 * tissue / tissue.std()), *np.full((2, 90, 100), [[[100]], [[3000]]])])
    light[:2, 40:42, 40:42], light[2, 20:70, 20:70] = 60_000, 500
    tifffile.imwrite(tmp_path / "a.tif", rng.poisson(light).astype("u2"), imagej=True, metadata={"axes": "CYX"})
    np.testing.assert_allclose(apply(SHIFT, tmp_path / "a.tif").data[0, -1], [0, 100, 3000], rtol=0.02)


@pytest.mark.parametrize(("mode", "name"), [("RGBA", "a.png"), ("LA", "a.png"), ("P", "a.png"), ("RGBA", "a.tif")])
def test_transparent_pixels_are_masked(tmp_path, mode, name):
    shown, given_mask = np.zeros((2, 20, 24), bool)
    shown[2:, :20], given_mask[:10] = True, True
    picture = PIL.Image.fromarray(np.dstack([slide() * shown[..., None], 255 * shown]).astype("u1"))
    (picture.quantize() if mode == "P" else picture.convert(mode)).save(path := tmp_path / name)
    masks = Inputs.read(path, load(path), None, given_mask, None).masks
    np.testing.assert_array_equal(masks, [shown, shown & given_mask])
    assert not apply(SHIFT, path).data[:, -3:, -1].any()


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_labels_keep_their_palette(tmp_path, name):
    picture = PIL.Image.fromarray(slide()).quantize(5)
    picture.save(tmp_path / name)
    save(apply(np.eye(3), tmp_path / name, labels=True), tmp_path / f"b{name}")
    with PIL.Image.open(tmp_path / f"b{name}") as again:
        np.testing.assert_array_equal(again, picture)
        np.testing.assert_array_equal(again.convert("RGB"), picture.convert("RGB"))


def test_each_frame_of_a_film_has_its_own_transparency(tmp_path):
    film = RANDOM.integers(0, 2, (3, 8, 6, 4), "u1") * np.uint8(255)
    series = load(tiff(tmp_path / "a.tif", film, photometric="rgb", metadata={"axes": "TYXS"}))
    np.testing.assert_array_equal(opaque(volume_of(series, 2)), film[2, ..., 3] > 0)


def test_a_time_lapse_comes_out_with_all_its_channels(tmp_path):
    movie = HYPERSTACK[:, 0]
    series = load(tiff(tmp_path / "a.tif", movie, imagej=True, metadata={"axes": "TCYX"}), channel=0)
    first = series.with_data(series.data[..., 0])
    results = [Result(Affine.from_matrix(pose(0, (time, 0))), first, first) for time in range(3)]
    SeriesResult(results, series).save(tmp_path, report=False)
    with tifffile.TiffFile(tmp_path / "warped.tif") as file:
        assert file.series[0].axes == "TCYX"
        for time, frame in enumerate(file.asarray()):
            np.testing.assert_allclose(frame[..., :4], movie[time, ..., time : time + 4], atol=0.5)


@pytest.mark.parametrize(("spacing", "unit"), [(None, "px"), ("0.5um", "mm")])
def test_a_pyramid_and_a_motion_plot_keep_the_unit(tmp_path, spacing, unit):
    save(RANDOM.integers(1, 255, (20, 24), "u1"), tmp_path / "a.png")
    image = load(tmp_path / "a.png", spacing=spacing)
    assert [level.grid.unit for level in pyramid(image, 2)] == [unit, unit]
    figure = SeriesResult([Result(Affine(2), image, image)], image).report()
    assert figure.axes[0].get_title() == f"translation ({unit})"
