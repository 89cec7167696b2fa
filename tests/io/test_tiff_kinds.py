"""TIFFs that say elsewhere what their pages are, and pixels that are not known."""

import warnings

import numpy as np
import PIL.Image
import pytest
import tifffile

from tests.io.scenes import pose
from torchmi import Affine, InputError, Result, apply, load, save
from torchmi.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PAGES = np.random.default_rng(0).integers(1, 250, (24, 8, 10), "u1")
VOID = np.pad(np.ones((3, 4), bool), ((2, 3), (3, 3)))


def with_no_data(path, pixels, value, **options):
    tifffile.imwrite(path, pixels, metadata=None, extratags=[(42113, "s", 0, value)], **options)
    return path


@pytest.mark.parametrize("degree", [1, 3, 5])
@pytest.mark.parametrize("kind", ["masked", "nan", "tiff"])
def test_a_void_leaves_no_trace_in_its_neighbours(tmp_path, kind, degree):
    flat = np.where(VOID, -9999, 1000).astype("i2")
    sources = {"masked": np.ma.masked_array(flat, VOID), "nan": np.where(VOID, np.nan, flat)}
    image = sources[kind] if kind in sources else with_no_data(tmp_path / "a.tif", flat, "-9999")
    moved = np.asarray(apply(pose(0, (0.3, -0.4)), image, degree=degree))
    np.testing.assert_allclose(moved, np.where(VOID, np.nan, 1000), rtol=1e-5)


@pytest.mark.parametrize(
    ("dtype", "stored", "stated"), [("u2", 0, "0"), ("f4", -0.1, "-0.1"), ("f4", np.finfo("f4").min, "-3.40282e+38")]
)
def test_no_data_is_nan_and_is_written_back(tmp_path, dtype, stored, stated):
    pixels = np.where(VOID, stored, PAGES[0]).astype(dtype)
    image = load(with_no_data(tmp_path / "a.tif", pixels, stated))
    np.testing.assert_array_equal(image, np.where(VOID, np.nan, pixels))
    np.testing.assert_array_equal(apply(np.eye(3), tmp_path / "a.tif", labels=True), pixels)
    save(image, tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert file.pages[0].dtype == dtype
        np.testing.assert_array_equal(file.asarray() == float(file.pages[0].tags["GDAL_NODATA"].value), VOID)


@pytest.mark.parametrize("by_mask", [False, True])
def test_unknown_colours_survive_a_result(tmp_path, by_mask):
    colours = np.stack([0 * PAGES[0], *PAGES[1:3]], -1) * ~VOID[..., None]
    with_no_data(path := tmp_path / "a.tif", colours, "" if by_mask else "0")
    if by_mask:
        tifffile.imwrite(path, ~VOID, append=True, metadata=None, subfiletype=4, photometric="mask")
    np.testing.assert_array_equal(np.isnan(image := load(path)), VOID)
    Result(Affine(2), image, image).save(tmp_path / "out", report=False)
    np.testing.assert_array_equal(PIL.Image.open(tmp_path / "out/warped.png"), colours)
    np.testing.assert_array_equal(np.isnan(load(tmp_path / "out/warped.tif")), VOID)
    warnings.filterwarnings("ignore", ".*rounded")
    assert main(["apply", str(tmp_path / "out"), str(path), "-o", str(tmp_path / "b.tif")]) == 0
    np.testing.assert_array_equal(np.isnan(load(tmp_path / "b.tif")), VOID)


@pytest.mark.parametrize(("format", "name"), [("TIFF", "a.btf"), ("TIFF", "a.lsm"), ("TIFF", "a"), ("PNG", "a.1")])
def test_a_picture_under_another_name(tmp_path, format, name):
    PIL.Image.fromarray(PAGES[0]).save(tmp_path / name, format)
    np.testing.assert_array_equal(load(tmp_path / name), PAGES[0])


def test_an_aperio_slide_states_its_pixel_size(tmp_path):
    tifffile.imwrite(tmp_path / "a.svs", PAGES[0], metadata=None, description="Aperio Image\n10x8|MPP = 0.4990|Top = 2")
    assert load(tmp_path / "a.svs").grid.spacing == pytest.approx(0.000499)


def ome(uuid, body):
    return f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{uuid}">{body}</OME>'


def described(microns, planes):
    sizes = " ".join(f'PhysicalSize{axis}="{microns}"' for axis in "XYZ")
    times = "".join(f'<Plane TheZ="0" TheC="0" TheT="{t}" DeltaT="{500 * t}" DeltaTUnit="ms"/>' for t in (0, 1))
    return (
        f'<Image Name="at {microns}"><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="10" SizeY="8" SizeZ="3" '
        f'SizeC="1" SizeT="2" {sizes}>{planes}{times}</Pixels></Image>'
    )


def part(name, time):
    return f'<TiffData FirstT="{time}" IFD="0" PlaneCount="3"><UUID FileName="{name}.ome.tif">{name}</UUID></TiffData>'


@pytest.mark.parametrize("holder", ["set.companion.ome", "a.ome.tif", None])
def test_ome_sizes_are_those_of_the_image_that_has_the_pixels(tmp_path, holder):
    whole = described(9, part("c", 0) if holder else "<MetadataOnly/>") + described(2, part("a", 0) + part("b", 1))
    (tmp_path / "set.companion.ome").write_text(ome("set", whole))
    for name, pages in ("a", PAGES[:3]), ("b", PAGES[3:6]):
        body = whole if holder in (None, f"{name}.ome.tif") else f'<BinaryOnly MetadataFile="{holder}"/>'
        options = {"photometric": "minisblack", "metadata": None, "description": ome(name, body)}
        tifffile.imwrite(tmp_path / f"{name}.ome.tif", pages, **options)
    image = load(tmp_path / "b.ome.tif")
    np.testing.assert_array_equal(image, np.stack([PAGES[:3], PAGES[3:6]], -1))
    assert image.grid.spacing == pytest.approx(0.002) and image.metadata["time_step"] == 0.5
    if holder:
        (tmp_path / holder).unlink()
        with pytest.raises(InputError, match=f"{holder}, which is missing"):
            load(tmp_path / "b.ome.tif")
        assert load(tmp_path / "b.ome.tif", axes="ZYX").shape == (3, 8, 10)


def scanimage(path, pages, first_frame=1, **settings):
    defaults = {"Channels_channelSave": 1, "RoiManager_imagingFovUm": "[-5 -8;5 -8;5 8;-5 8]"}
    defaults |= {"RoiManager_scanFrameRate": 40, "RoiManager_scanVolumeRate": 5, "StackManager_stackZStepSize": 3}
    text = "\n".join(f"SI.h{key.replace('_', '.')} = {value}" for key, value in (defaults | settings).items())
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for page in pages:
            file.write(page, software=text, description=f"frameNumbers = {first_frame}", metadata=None)
    return path


FAST = {"FastZ_enable": "true", "StackManager_numSlices": 3, "FastZ_numDiscardFlybackFrames": 1}


@pytest.mark.parametrize(
    ("settings", "expected", "time_step"),
    [
        (
            {"Channels_channelSave": "[1;2]", "StackManager_framesPerSlice": 1000, "Scan2D_logAverageFactor": 2},
            PAGES.reshape(12, 2, 8, 10).transpose(2, 3, 0, 1),
            0.05,
        ),
        (FAST | {"StackManager_enable": "false"}, PAGES.transpose(1, 2, 0), 0.025),
        (FAST, PAGES.reshape(6, 4, 8, 10)[:, :3].transpose(1, 2, 3, 0), 0.2),
        (
            {"StackManager_numSlices": 4, "StackManager_framesPerSlice": 6},
            PAGES.reshape(4, 6, 8, 10).transpose(0, 2, 3, 1),
            None,
        ),
    ],
)
def test_scanimage_films_and_stacks(tmp_path, settings, expected, time_step):
    image = load(scanimage(tmp_path / "a.tif", PAGES, **settings), channel="all")
    np.testing.assert_array_equal(image, expected)
    assert image.grid.spacing == pytest.approx([0.003, 0.002, 0.001][-image.ndim :])
    assert image.metadata.get("time_step") == time_step


def test_a_part_of_a_scanimage_run(tmp_path):
    with pytest.warns(UserWarning, match="within a volume"):
        image = load(scanimage(tmp_path / "a.tif", PAGES[2:13], first_frame=3, **FAST))
    np.testing.assert_array_equal(image, np.stack([PAGES[4:7], PAGES[8:11]], -1))
    with pytest.raises(InputError, match="no whole volume"):
        load(scanimage(tmp_path / "a.tif", PAGES[:2], **FAST))
    assert load(tmp_path / "a.tif", axes="TYX").shape == (8, 10, 2)
