"""What a header says besides the grid: time, the scanner's axes, gradients, segments and checksums."""

import gzip
import os

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from scipy.io import netcdf_file

from tests.io.scenes import pose
from torchmi import Image, InputError, apply, load, save

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SERIES = np.random.default_rng(0).integers(0, 99, (4, 5, 6, 3)).astype("u1")
TURN = pose((0, 0, 90), (0, 0, 0))


def nrrd(path, voxels, *lines):
    header = ["NRRD0005", "type: uint8", f"dimension: {voxels.ndim}", f"sizes: {' '.join(map(str, voxels.shape))}"]
    path.write_bytes("\n".join([*header, "encoding: raw", *lines, "", ""]).encode() + voxels.tobytes("F"))
    return path


@pytest.mark.parametrize("suffix", [".nii", ".hdr", ".mgz", ".nrrd", ".nhdr", ".mha", ".tif", ".ome.tif"])
@pytest.mark.filterwarnings("ignore:.*place in the world")
def test_a_time_step_passes_through_every_format(tmp_path, suffix):
    source = nibabel.MGHImage(SERIES, np.eye(4))
    source.header["tr"] = 2500
    save(apply(np.eye(4), source, labels=True, intent="series"), tmp_path / f"a{suffix}")
    for name, stated in ("b.nii", 2.5), ("b.mgz", 2500):
        save(load(tmp_path / f"a{suffix}"), tmp_path / name)
        assert nibabel.load(tmp_path / name).header.get_zooms()[3] == stated


def test_the_fourth_spacing_of_itk_is_a_time_step(tmp_path):
    series = sitk.JoinSeries([sitk.Image([4, 5, 6], sitk.sitkUInt8)] * 2, 0, 2.5)
    for name in ("a.mha", "a.nrrd"):
        sitk.WriteImage(series, tmp_path / name)
        assert load(tmp_path / name).metadata == Image(series).metadata == {"time_step": 2.5}


@pytest.mark.parametrize("order", [(3, 2, 1, 0), (0, 3, 2, 1)])
def test_minc_with_time_on_any_axis(tmp_path, order):
    names = [("xspace", "yspace", "zspace", "time")[axis] for axis in order]
    with netcdf_file(tmp_path / "a.mnc", "w") as file:
        for name, axis in zip(names, order, strict=True):
            file.createDimension(name, SERIES.shape[axis])
            stated = file.createVariable(name, "d", ())
            stated.spacing, stated.step, stated.start = "regular__", axis + 2.0, 0.0
        file.createVariable("image", "f", names)[:] = SERIES.transpose(order)
        for name in "image-min", "image-max":
            file.createVariable(name, "d", names[:2])[:] = name == "image-max"
    image = load(tmp_path / "a.mnc")
    index = tuple(image.grid.to_indices([2 * 1, 3 * 2, 4 * 5]).round().astype(int))
    assert image.data[index].tolist() == SERIES[1, 2, 5].tolist() and image.metadata == {"time_step": 5}


@pytest.mark.parametrize(("space", "signs"), [("RAST", [1, 1, 1]), ("left-anterior-superior-time", [-1, 1, 1])])
@pytest.mark.parametrize("place", [0, 3])
def test_a_nrrd_space_with_time(tmp_path, monkeypatch, space, signs, place):
    monkeypatch.setattr(os, "symlink", lambda *_: os.stat(tmp_path / "no privilege"))  # noqa: PTH116
    steps = ["(1,0,0,0)", "(0,2,0,0)", "(0,0,3,0)"]
    steps.insert(place, "(0,0,0,800)")
    lines = f"space: {space}", f"space directions: {' '.join(steps)}", "space origin: (10,20,30,0)"
    image = load(nrrd(tmp_path / "a.nrrd", np.moveaxis(SERIES, 3, place), *lines, 'space units: "mm" "mm" "mm" "ms"'))
    np.testing.assert_array_equal(image, SERIES)
    assert image.grid.to_world([1, 1, 1]).tolist() == np.multiply(signs, [11, 22, 33]).tolist()
    assert image.intent == "series" and image.metadata == {"time_step": 0.8}


def test_a_nrrd_series_in_a_list_of_compressed_files(tmp_path):
    names = [f"{index}.gz" for index in range(3)]
    for index, name in enumerate(names):
        (tmp_path / name).write_bytes(gzip.compress(SERIES[..., index].tobytes("F")))
    lines = ["NRRD0005", "type: uint8", "dimension: 4", "sizes: 4 5 6 3", "kinds: space space space time"]
    (tmp_path / "a.nhdr").write_text(
        "\n".join([*lines, "spacings: 1 1 1 2", "encoding: gzip", "data file: LIST", *names, ""])
    )
    np.testing.assert_array_equal(image := load(tmp_path / "a.nhdr"), SERIES)
    assert image.metadata == {"time_step": 2}


@pytest.mark.parametrize(
    ("matrix", "axes", "timed"),
    [(np.eye(4), (0, 1, 2), True), (TURN, (1, 0, 2), True), (pose((90, 0, 0), (0, 0, 0)), (0, 2, 1), False)],
)
def test_the_scanners_axes_follow_the_anatomy(tmp_path, matrix, axes, timed):
    source = nibabel.Nifti1Image(SERIES, np.eye(4))
    source.header.set_dim_info(0, 1, 2)
    source.header.set_slice_times(np.arange(6) / 4)
    for header_only in (False, True):
        save(apply(matrix, source, labels=True, header_only=header_only), tmp_path / "a.nii")
        header = nibabel.load(tmp_path / "a.nii").header
        assert header.get_dim_info() == ((0, 1, 2) if header_only else axes)
        assert header["slice_duration"] == 0.25 * (timed or header_only) == 0.25 * header["slice_code"]


SPACE = "space: RAS", "space directions: (1,0,0) (0,1,0) (0,0,1) none", "kinds: space space space list"


def test_gradients_turn_with_each_volume(tmp_path):
    keys = "DWMRI_b-value:=1000", "DWMRI_gradient_0000:=0 0.5 0", "DWMRI_NEX_0000:=2", "DWMRI_gradient_0002:=0 0 1"
    path = nrrd(tmp_path / "a.nrrd", SERIES, *SPACE, "measurement frame: (0,1,0) (0,0,1) (1,0,0)", *keys)
    # In RAS they are z / 2, z / 2 and x. A fixed x that lies along the moving y sends the moving x to -y.
    moved = apply(np.stack([np.eye(4), pose((90, 0, 0), (0, 0, 0)), TURN]), path, labels=True)
    save(moved, tmp_path / "b.nrrd")
    theirs = sitk.ReadImage(tmp_path / "b.nrrd")
    in_lps = np.array([theirs.GetMetaData(f"DWMRI_gradient_000{index}").split() for index in range(3)], float)
    np.testing.assert_allclose(in_lps * [-1, -1, 1], [[0, 0, 0.5], [0, 0.5, 0], [0, -1, 0]], atol=1e-9)
    assert theirs.GetMetaData("DWMRI_b-value") == "1000"
    with pytest.warns(UserWarning, match="gradients are lost"):
        save(moved, tmp_path / "b.nii")


def test_segments_keep_their_names(tmp_path):
    keys = "Segment0_Name:=Côte: 1", "Segment0_LabelValue:=7", "Segment0_Extent:=1 2 1 2 1 2", "srow_x:=1 0 0 0"
    path = nrrd(tmp_path / "a.seg.nrrd", SERIES, *SPACE, *keys)
    save(apply(TURN, path, labels=True), tmp_path / "b.seg.nrrd")
    theirs = sitk.ReadImage(tmp_path / "b.seg.nrrd")
    stated = [theirs.GetMetaData(f"Segment0_{key}") for key in ("Name", "LabelValue", "Extent")]
    assert stated == ["Côte: 1", "7", "0 3 0 4 0 5"] and not theirs.HasMetaDataKey("srow_x")
    with pytest.warns(UserWarning, match="segment names are lost"):
        save(path, tmp_path / "b.nii")


@pytest.mark.parametrize("name", ["a.mha", "a.mhd", "a.nrrd", "a.nhdr", "a.png"])
def test_damaged_compressed_voxels_are_refused(tmp_path, name):
    pixels = np.random.default_rng(0).integers(0, 9, (90, 80), "u1")
    sitk.WriteImage(sitk.GetImageFromArray(pixels), tmp_path / name, useCompression=True)
    assert np.asarray(load(tmp_path / name)).sum() == pixels.sum()
    file = max(tmp_path.iterdir(), key=os.path.getsize)
    whole = file.read_bytes()
    for start, stop in (1000, 1001), (1500, 1600), (2000, len(whole)), (len(whole) - 18, len(whole) - 17):
        file.write_bytes(whole[:start] + bytes(stop - start) + whole[stop:])
        with pytest.raises(InputError, match=name):
            load(tmp_path / name)
