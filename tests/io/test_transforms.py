from contextlib import suppress

import h5py
import nibabel
import nitransforms
import numpy as np
import pytest
import SimpleITK as sitk

from tests.io import scenes
from tests.io.scenes import (
    FIXED,
    FIXED_2D,
    MOVING,
    anatomy,
    deformed,
    inside,
    itk_field,
    mapped,
    mapped_by_itk,
    skewed,
)
from torchmi import Displacement, FreeForm, InputError, Velocity, load_transform, save, save_transform
from torchmi.image import apply_matrix
from torchmi.io.pictures import picture_grid

GRIDS = {2: FIXED_2D, 3: FIXED}
NITRANSFORMS = [
    ("a.tfm", "itk"),
    ("a.mat", "itk"),
    ("a.mat", "fsl"),
    ("a.lta", "lta"),
    ("a.aff12.1D", "afni"),
]


def assert_same_points(actual, expected):
    assert np.linalg.norm(actual - expected, axis=-1).max() < 1e-3


@pytest.fixture
def pair(tmp_path):
    paths = tmp_path / "fixed.nii", tmp_path / "moving.nii"
    for grid, path in zip((FIXED, MOVING), paths, strict=True):
        save(anatomy(grid), path)
    return paths


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("name", ["a.tfm", "a.mat", "a.nii.gz", "a.mha"])
def test_simpleitk_and_we_read_our_matrix(tmp_path, ndim, name):
    path, points = tmp_path / name, inside(GRIDS[ndim])
    save_transform(skewed(ndim), path, GRIDS[ndim])
    theirs = sitk.ReadTransform(path) if name in ("a.tfm", "a.mat") else itk_field(path)
    assert_same_points(mapped_by_itk(theirs, points), apply_matrix(skewed(ndim), points))
    assert_same_points(mapped(load_transform(path), points), apply_matrix(skewed(ndim), points))


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("name", ["a.tfm", "a.nii.gz"])
@pytest.mark.parametrize("kind", [lambda grid: FreeForm(grid, 15), Displacement, Velocity])
def test_simpleitk_and_we_read_our_deformation(tmp_path, ndim, name, kind):
    grid, path = GRIDS[ndim], tmp_path / name
    transform, points = deformed(kind(grid), skewed(ndim)), inside(grid)
    if name != "a.tfm":
        points = grid.to_world(grid.to_indices(points).round())
    points = np.vstack([points, grid.corners])
    save_transform(transform, path, grid)
    theirs = sitk.ReadTransform(path) if name == "a.tfm" else itk_field(path)
    assert_same_points(mapped_by_itk(theirs, points), mapped(transform, points))
    assert_same_points(mapped(load_transform(path), points), mapped(transform, points))


def itk_transforms():
    centre = (11.0, -23.0, 37.0)
    euler = sitk.Euler3DTransform(centre, 0.3, -0.5, 1.1, (4, 5, -6))
    spline = sitk.BSplineTransformInitializer(sitk.Image([5] * 3, sitk.sitkUInt8), [2, 3, 4])
    spline.SetTransformDomainOrigin([-150] * 3)
    spline.SetTransformDomainPhysicalDimensions([300] * 3)
    spline.SetParameters(np.random.default_rng(0).normal(0, 4, spline.GetNumberOfParameters()).tolist())
    affine = sitk.AffineTransform(skewed(3)[:3, :3].ravel().tolist(), (1, 2, 3), centre)
    linear = [
        affine,
        euler,
        sitk.Similarity3DTransform(1.2, (0, 0.6, 0.8), 0.7, (4, 5, -6), centre),
        sitk.TranslationTransform(3, (4, 5, -6)),
        sitk.Euler2DTransform(centre[:2], 0.8, (4, 5)),
        sitk.AffineTransform(skewed(2)[:2, :2].ravel().tolist(), (1, 2), centre[:2]),
    ]
    chains = [sitk.CompositeTransform(parts) for parts in ([affine, spline], [euler, affine, spline])]
    return [(t, s) for t in linear for s in (".tfm", ".mat")] + [(t, s) for t in chains for s in (".txt", ".h5")]


@pytest.mark.parametrize(("theirs", "suffix"), itk_transforms())
def test_we_read_what_simpleitk_writes(tmp_path, theirs, suffix):
    sitk.WriteTransform(theirs, tmp_path / f"a{suffix}")
    points = inside(GRIDS[theirs.GetDimension()])
    assert_same_points(mapped(load_transform(tmp_path / f"a{suffix}"), points), mapped_by_itk(theirs, points))


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd"])
def test_we_read_simpleitk_fields(tmp_path, ndim, name):
    save(anatomy(GRIDS[ndim]), tmp_path / "fixed.nii")
    reference = sitk.ReadImage(tmp_path / "fixed.nii")
    vectors = np.random.default_rng(0).normal(0, 3, (*reference.GetSize()[::-1], ndim))
    field = sitk.GetImageFromArray(vectors, isVector=True)
    field.CopyInformation(reference)
    sitk.WriteImage(field, tmp_path / name)
    points = inside(GRIDS[ndim])
    expected = mapped_by_itk(sitk.DisplacementFieldTransform(field), points)
    assert_same_points(mapped(load_transform(tmp_path / name), points), expected)


@pytest.mark.parametrize(("name", "format"), NITRANSFORMS)
def test_nitransforms_reads_ours(tmp_path, pair, name, format):
    save_transform(skewed(3), tmp_path / name, *pair, format=format)
    theirs = nitransforms.linear.load(tmp_path / name, format, *map(nibabel.load, pair))
    assert_same_points(theirs.map(inside(FIXED)), apply_matrix(skewed(3), inside(FIXED)))


@pytest.mark.parametrize(("name", "format"), NITRANSFORMS)
def test_we_read_what_nitransforms_writes(tmp_path, pair, name, format):
    theirs = nitransforms.linear.Affine(skewed(3), reference=pair[0])
    theirs.to_filename(tmp_path / name, format, moving=pair[1])
    assert_same_points(mapped(load_transform(tmp_path / name, *pair), inside(FIXED)), theirs.map(inside(FIXED)))


def test_an_lta_names_the_moving_image_as_its_source(tmp_path):
    save_transform(skewed(3), tmp_path / "a.lta", FIXED, MOVING)
    source, target = (tmp_path / "a.lta").read_text().split("dst volume info")
    assert "volume = 30 22 32" in source and "volume = 28 32 20" in target


@pytest.mark.parametrize("name", ["a.tfm", "a.nii.gz"])
def test_pictures_have_no_flip(tmp_path, name):
    grid = picture_grid((20, 30))
    save_transform(scenes.pose(0, (13, 17)), tmp_path / name, grid, grid)
    theirs = sitk.ReadTransform(tmp_path / name) if name == "a.tfm" else itk_field(tmp_path / name)
    assert theirs.TransformPoint((25, 2)) == pytest.approx((38, 19))
    assert_same_points(mapped(load_transform(tmp_path / name, grid), np.array([[25.0, 2.0]])), [[38, 19]])


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_text_matrix_is_exact(tmp_path, ndim):
    save_transform(skewed(ndim), tmp_path / "a.txt")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "a.txt"), skewed(ndim), atol=1e-14)
    np.savetxt(tmp_path / "b.csv", skewed(ndim), delimiter=",", header="a comment", encoding="utf-16")
    np.testing.assert_allclose(load_transform(tmp_path / "b.csv").matrix.detach(), skewed(ndim), atol=1e-14)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.txt", "1 0 0\n0 1 0\n", "rows"),
        ("a.txt", "1 0 0\n0 1 nan\n0 0 1", "line 2"),
        ("a.txt", "1 0 0\n0 1 0\n5 6 1", "last row"),
        ("a.txt", "1 2 0\n2 4 0\n0 0 1", "singular"),
        ("a.mat", "1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1", "both images"),
        (
            "a.tfm",
            "#Insight Transform File V1.0\nTransform: AffineTransform_double_3_3\nParameters: 1 0",
            "trunc",
        ),
        ("a.tfm", "words", "no transform"),
        ("a.json", '{"format": 2, "matrix": []}', "upgrade torchmi"),
    ],
)
def test_unusable_files_are_refused_by_name(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        load_transform(tmp_path / name)


def test_a_deformation_is_not_cut_down_to_its_matrix(tmp_path):
    for name in ("a.txt", "a.mat", "a.lta"):
        with pytest.raises(InputError, match="only a matrix"):
            save_transform(deformed(FreeForm(FIXED, 20), skewed(3)), tmp_path / name, FIXED, MOVING)


@pytest.mark.parametrize("suffix", [".tfm", ".mat", ".h5"])
def test_a_list_of_itk_matrices_has_one_for_each_volume(tmp_path, suffix):
    theirs = [sitk.Euler3DTransform((1, 2, 3), 0.1 * index, 0.2, -0.3, (index, 5, 6)) for index in range(3)]
    path = tmp_path / f"a{suffix}"
    if suffix == ".h5":
        sitk.WriteTransform(sitk.CompositeTransform(theirs), path)
        with h5py.File(path, "r+") as file:
            del file["TransformGroup/0"]
            for index in range(3):
                file["TransformGroup"].move(str(index + 1), str(index))
    else:
        parts = [sitk.WriteTransform(one, path) or path.read_bytes() for one in theirs]
        path.write_bytes(b"".join(parts))
    points = inside(FIXED)
    assert_same_points(mapped(load_transform(path), points[None]), [mapped_by_itk(one, points) for one in theirs])


def test_our_own_and_afni_lists_of_matrices(tmp_path):
    matrices = np.stack([skewed(3), scenes.RIGID])
    save_transform(matrices, tmp_path / "a.tfm")
    lines = [
        save_transform(one, tmp_path / "a.1D", FIXED, MOVING) or (tmp_path / "a.1D").read_text() for one in matrices
    ]
    (tmp_path / "a.1D").write_text("".join(lines))
    for name in ("a.tfm", "a.1D"):
        np.testing.assert_allclose(load_transform(tmp_path / name, FIXED, MOVING).matrix.detach(), matrices, atol=1e-4)


@pytest.mark.parametrize("text", ["# 3dAllineate parameters:\n1 2 3 4 5 6 1 1 1 0 0 0\n", "1 2 3 4 5 6\n6 1 1 0 7 3\n"])
def test_afni_parameters_are_no_matrix(tmp_path, text):
    (tmp_path / "a.1D").write_text(text)
    with pytest.raises(InputError, match="shifts and angles"):
        load_transform(tmp_path / "a.1D", FIXED, MOVING)


def voxel_lta(path):
    save_transform(skewed(3), path, FIXED, MOVING)
    theirs = nitransforms.io.lta.FSLinearTransformArray.from_filename(path)
    stored = theirs["xforms"][0].structarr
    theirs["type"], stored["m_L"] = 0, np.linalg.inv(skewed(3) @ FIXED.affine) @ MOVING.affine
    path.write_text(theirs.to_string())


def test_an_lta_in_voxels_with_spaces_and_commas(tmp_path):
    voxel_lta(path := tmp_path / "a.lta")
    text = path.read_text().replace("filename = ", "filename = Étude = 2/a b").replace("30 22 32", "30, 22, 32")
    path.write_text(text.replace("\n", " \n\n"), encoding="utf-8")
    assert "type      = 0" in text
    np.testing.assert_allclose(load_transform(path).matrix.detach(), skewed(3), atol=1e-3)


@pytest.mark.parametrize("name", ["a.tfm", "chain.tfm", "itk.tfm", "a.mat", "a.txt", "a.fsl", "a.1D", "a.lta"])
def test_a_transform_that_is_cut_short_is_never_another(tmp_path, name):
    path, points = tmp_path / name, inside(FIXED, 3)
    if name == "itk.tfm":
        sitk.WriteTransform(sitk.Euler3DTransform((11, -23, 37.5), 0.3, -0.5, 1.1, (4, 5, -6)), path)
    elif name == "a.lta":
        voxel_lta(path)
    else:
        chain = deformed(Displacement(scenes.centred((2, 2, 2), (50, 50, 50), (0, 0, 0), (0, 0, 0))), skewed(3))
        save_transform(chain if name == "chain.tfm" else skewed(3), path, FIXED, MOVING)
    whole, expected = path.read_bytes(), mapped(load_transform(path, FIXED, MOVING), points)
    line_ends = [index for index, byte in enumerate(whole) if byte == ord("\n")]
    for length in {*range(0, len(whole), 17), *(end + step for end in line_ends for step in (-14, -1, 0, 1))}:
        path.write_bytes(whole[:length])
        with suppress(InputError):
            np.testing.assert_array_equal(mapped(load_transform(path, FIXED, MOVING), points), expected)
