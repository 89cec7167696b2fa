"""DICOM files that are no CT or MR slices: their sizes, axes and compressions."""

import imagecodecs
import numpy as np
import pydicom
import pytest

from tests.io.scanner import export, item, slice_file
from torchmi import InputError, load

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FRAMES = np.arange(6 * 4 * 6, dtype="u1").reshape(6, 4, 6)
UNPLACED = {"Modality": "OT", "ImagePositionPatient": None, "ImageOrientationPatient": None}


def region(across, down, width=5, unit=3):
    units = {"PhysicalUnitsXDirection": unit, "PhysicalUnitsYDirection": 3}
    return item(**units, PhysicalDeltaX=across, PhysicalDeltaY=down, RegionLocationMaxX1=width, RegionLocationMaxY1=3)


def groups(name, *values):
    """Per-frame groups, each with one item."""
    return {"PerFrameFunctionalGroupsSequence": [item(**{name: [item(**tags)]}) for tags in values]}


IN_STACK = groups("FrameContentSequence", *({"InStackPositionNumber": k} for k in range(1, 7)))


@pytest.mark.parametrize(
    ("tags", "sizes", "doubt"),
    [
        ({"ImagePlanePixelSpacing": [0.2, 0.3]}, [0.3, 0.2], None),
        ({"NominalScannedPixelSpacing": [0.2, 0.3], "PixelSpacing": [0, 0]}, [0.3, 0.2], None),
        ({"SequenceOfUltrasoundRegions": [region(0.1, 0.5, unit=4), region(0.03, 0.02)]}, [0.3, 0.2], None),
        ({"SequenceOfUltrasoundRegions": [region(0.1, 0.1, 2), region(0.03, 0.02)]}, [0.3, 0.2], "differ in scale"),
        ({"PixelAspectRatio": [4, 3]}, [1, 4 / 3], "no pixel size"),
    ],
)
def test_pixel_sizes_in_other_tags(tmp_path, recwarn, tags, sizes, doubt):
    export(tmp_path, [slice_file(1, **UNPLACED | {"PixelSpacing": None} | tags)])
    assert load(tmp_path, spacing=2).grid.spacing[0] == 2
    assert load(tmp_path).grid.spacing[:2] == pytest.approx(sizes)
    assert [doubt in str(warning.message) for warning in recwarn] == [True] * bool(doubt)


@pytest.mark.parametrize(
    "tags",
    [
        groups("PlanePositionVolumeSequence", *({"ImagePositionVolume": [0, 0, k / 2]} for k in range(6))),
        IN_STACK | {"SpacingBetweenSlices": 0.5},
        {"SliceLocationVector": [3 + k / 2 for k in range(6)]},
        {"SharedFunctionalGroupsSequence": [item(PixelMeasuresSequence=[item(SpacingBetweenSlices=0.5)])]},
    ],
)
def test_frames_without_a_patient_position_may_be_slices(tmp_path, tags):
    image = load(export(tmp_path, [slice_file(FRAMES, **UNPLACED, **tags)]))
    np.testing.assert_array_equal(image, FRAMES.T)
    assert image.grid.spacing.tolist() == [1, 2, 0.5]


def test_ultrasound_volumes_in_time(tmp_path):
    tags = groups("PlanePositionVolumeSequence", *({"ImagePositionVolume": [0, 0, k % 2]} for k in range(6)))
    for index, group in enumerate(tags["PerFrameFunctionalGroupsSequence"]):
        group.TemporalPositionSequence = [item(TemporalPositionTimeOffset=index // 2 * 0.25)]
    image = load(export(tmp_path, [slice_file(FRAMES, **UNPLACED, **tags)]))
    np.testing.assert_array_equal(image, FRAMES.reshape(3, 2, 4, 6).T)
    assert image.metadata == {"time_step": 0.25}


def test_a_guess_about_frames_is_said(tmp_path):
    with pytest.warns(UserWarning, match="their thickness is taken"):
        assert (
            load(export(tmp_path / "a", [slice_file(FRAMES, **UNPLACED, **IN_STACK, SliceThickness=3)])).shape[2] == 6
        )
    with pytest.warns(UserWarning, match="slices or times"):
        load(export(tmp_path / "b", [slice_file(FRAMES, **UNPLACED)]))
    film = load(export(tmp_path / "c", [slice_file(FRAMES, **UNPLACED, FrameTimeVector=[0, 39, 41, 40, 40, 40])]))
    assert film.metadata == {"time_step": 0.04}
    spokes = groups("OphthalmicFrameLocationSequence", *({"ReferenceCoordinates": [k, 0, -k, 9]} for k in range(6)))
    with pytest.raises(InputError, match="radial"):
        load(export(tmp_path / "d", [slice_file(FRAMES, **UNPLACED | {"Modality": "OPT"}, **spokes)]))


def test_the_tiles_of_a_slide(tmp_path):
    tags = UNPLACED | {"TotalPixelMatrixColumns": 17, "TotalPixelMatrixRows": 7}
    image = load(export(tmp_path / "a", [slice_file(FRAMES, **tags, DimensionOrganizationType="TILED_FULL")]))
    np.testing.assert_array_equal(image.data[..., 0].T, np.block([[*FRAMES[:3]], [*FRAMES[3:]]])[:7, :17])
    with pytest.raises(InputError, match="TILED_FULL"):
        load(export(tmp_path / "b", [slice_file(FRAMES, **tags, DimensionOrganizationType="TILED_SPARSE")]))


def test_a_real_mosaic_without_its_slice_spacing(tmp_path, data):
    file = min((data / "dicom/mosaic_ax").iterdir())
    dataset = pydicom.dcmread(file)
    del dataset.SpacingBetweenSlices, dataset.SliceThickness
    np.testing.assert_allclose(load(export(tmp_path / "a", [dataset])).affine, load(file).affine, atol=1e-4)
    del dataset[0x00291020]
    with pytest.warns(UserWarning, match="1 mm is taken"):
        assert load(export(tmp_path / "b", [dataset])).shape == load(file).shape


def compressed(folder, pixels, syntax, streams):
    dataset = slice_file(pixels, SpacingBetweenSlices=1)
    dataset.file_meta.TransferSyntaxUID, dataset.PixelData = syntax, pydicom.encaps.encapsulate(streams)
    dataset.BitsStored, dataset.HighBit, dataset["PixelData"].VR = 12, 11, "OB"
    return export(folder, [dataset])


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("syntax", [pydicom.uid.JPEGExtended12Bit, pydicom.uid.HTJ2KLossless])
def test_twelve_bit_jpeg_and_high_throughput_jpeg_2000(tmp_path, syntax, signed):
    pixels = (2100 + 20 * np.indices((2, 32, 40)).sum(0)).astype("u2")
    if syntax == pydicom.uid.JPEGExtended12Bit:
        streams = [imagecodecs.jpeg8_encode(frame, level=100, bitspersample=12) for frame in pixels]
    elif hasattr(imagecodecs, "htj2k_encode"):
        streams = [imagecodecs.htj2k_encode(frame, reversible=True) for frame in pixels]
    else:
        pytest.skip("this imagecodecs writes no HTJ2K")
    pixels = pixels.astype("i2") - 4096 if signed else pixels
    np.testing.assert_allclose(load(compressed(tmp_path / "a", pixels, syntax, streams)), pixels.T, atol=1)
    with pytest.raises(InputError, match="truncated"):
        load(compressed(tmp_path / "b", pixels, syntax, [streams[0], streams[1][:-20]]))
    with pytest.raises(InputError, match="compressed as MPEG2.*not read"):
        load(compressed(tmp_path / "c", pixels, pydicom.uid.MPEG2MPML, streams))
