"""elastix's files, against where transformix (itk-elastix 0.25) sends a point through them."""

import re

import numpy as np
import PIL.Image
import pytest

from tests.io.scenes import FIXED, FIXED_2D, MOVING, anatomy, mapped
from torchmi import InputError, apply, load_transform

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

POINT, SIGNS = np.array([3.0, 12.0, -7.0]), np.array([-1, -1, 1])
ADD = {"HowToCombineTransforms": '"Add"'}
EULER, AFFINE = ("Euler", [0.3, -0.2, 0.1, 4, 5, -6]), ("Affine", [1.1, 0.2, 0, -0.1, 0.9, 0.1, 0.2, 0, 1, 1, 2, 3])
SPLINE = ("BSpline", 5 * np.sin(np.arange(3 * 5 * 6 * 7)))
CHAINS = {
    "translation": ([("Translation", [4, 5, -6])], [7.0, 17.0, -13.0]),
    "euler": ([EULER], [7.86393, 22.346718, -2.646202]),
    "zyx": ([(*EULER, {"ComputeZYX": '"true"'})], [5.640199, 21.793644, -2.923364]),
    "similarity": ([("Similarity", [0.1, -0.2, 0.3, 4, 5, -6, 1.2])], [-8.19831, 19.44, -16.30723]),
    "composed": ([EULER, AFFINE, SPLINE], [19.806146, 16.536475, 0.411926]),
    "added": ([EULER, (*AFFINE, ADD), ("RecursiveBSpline", SPLINE[1], ADD)], [17.315596, 17.461143, -0.341408]),
    "2-D": (
        [("Euler", [0.3, 4, 5]), ("Similarity", [1.2, -0.1, 1, 2]), ("BSpline", SPLINE[1][:60])],
        [-1.978422, 20.737875],
    ),
}


def write(folder, chain, grid=FIXED):
    """The files of a chain, and the last one's path."""
    ndim, path = grid.ndim, "NoInitialTransform"
    lps = SIGNS[:ndim, None] * grid.affine[:-1]
    directions = lps[:, :-1] / grid.spacing
    for index, (kind, values, *more) in enumerate(chain):
        stated = {
            **{"Transform": f'"{kind}Transform"', "NumberOfParameters": len(values), "TransformParameters": values},
            **{"InitialTransformParametersFileName": f'"{path}"', "HowToCombineTransforms": '"Compose"'},
            **{"FixedImageDimension": ndim, "MovingImageDimension": ndim, "Size": grid.shape, "Index": [0] * ndim},
            **{"Spacing": grid.spacing, "Origin": lps[:, -1], "Direction": directions.T, "GridDirection": directions.T},
            **{"GridSize": [5, 6, 7][:ndim], "GridIndex": [0] * ndim, "GridSpacing": [60, 50, 40][:ndim]},
            **{"GridOrigin": directions @ [-120, -125, -120][:ndim], "CenterOfRotationPoint": [11, -23, 17][:ndim]},
            **dict(*more),
        }
        lines = [f"({key} {' '.join(map(str, np.ravel(value)))}) // a note\n" for key, value in stated.items()]
        path = folder / f"TransformParameters.{index}.txt"
        path.write_text("".join(lines))
    return path


@pytest.mark.parametrize("name", CHAINS)
def test_a_point_goes_where_transformix_sends_it(tmp_path, name):
    chain, expected = CHAINS[name]
    ndim = len(expected)
    transform = load_transform(write(tmp_path, chain, FIXED if ndim == 3 else FIXED_2D))
    np.testing.assert_allclose(mapped(transform, (SIGNS * POINT)[:ndim]) * SIGNS[:ndim], expected, atol=1e-5)


def by_transformix(folder, chain, ndim):
    itk = pytest.importorskip("itk")
    write(folder, chain, FIXED if ndim == 3 else FIXED_2D)
    parameters = itk.ParameterObject.New()
    parameters.ReadParameterFiles(sorted(map(str, folder.glob("TransformParameters*"))))
    (folder / "point.txt").write_text(f"point\n1\n{' '.join(map(str, POINT[:ndim]))}\n")
    files = {"fixed_point_set_file_name": str(folder / "point.txt"), "output_directory": str(folder)}
    itk.transformix_filter(itk.image_from_array(np.zeros([8] * ndim, "f4")), parameters, **files)
    return [*map(float, re.search(r"OutputPoint = \[(.*?)]", (folder / "outputpoints.txt").read_text())[1].split())]


@pytest.mark.slow
@pytest.mark.parametrize("name", CHAINS)
def test_transformix_gives_the_recorded_points(tmp_path, name):
    chain, expected = CHAINS[name]
    assert by_transformix(tmp_path, chain, len(expected)) == pytest.approx(expected, abs=1e-5)


def test_an_image_comes_out_on_the_grid_that_the_file_states(tmp_path):
    assert apply(write(tmp_path, [EULER]), anatomy(MOVING), labels=True).grid.matches(FIXED)
    pixels = np.arange(48, dtype="u1").reshape(6, 8)
    PIL.Image.fromarray(pixels).save(tmp_path / "a.png")
    (tmp_path / "a.toml").write_text(
        'Transform = "TranslationTransform"\nTransformParameters = [2, 1]\nFixedImageDimension = 2\n'
        "Size = [5, 3]\nSpacing = [1, 1]\nOrigin = [0, 0]\nUseDirectionCosines = false\n"
    )
    np.testing.assert_array_equal(apply(tmp_path / "a.toml", tmp_path / "a.png", labels=True), pixels[1:4, 2:7])


def test_a_chain_is_followed_from_anywhere_and_after_a_move(tmp_path):
    (tmp_path / "out").mkdir()
    path = write(tmp_path / "out", [EULER, AFFINE])
    expected = mapped(load_transform(path), POINT)
    path.write_text(path.read_text().replace(f"{tmp_path}/out/", "out\\"))
    np.testing.assert_array_equal(mapped(load_transform(path), POINT), expected)
    path = path.parent.rename(tmp_path / "moved") / path.name
    with pytest.warns(UserWarning, match="is gone; using .*moved"):
        np.testing.assert_array_equal(mapped(load_transform(path), POINT), expected)
    path.replace(first := path.with_name("TransformParameters.0.txt"))
    with pytest.raises(InputError, match="missing, or leads back"):
        load_transform(first)


@pytest.mark.parametrize(
    ("chain", "message"),
    [
        ([("SplineKernel", [0])], "SplineKernelTransform is not read"),
        ([(*SPLINE, {"BSplineTransformSplineOrder": 2})], "cubic"),
        ([SPLINE, (*SPLINE, ADD)], "added to a deformation"),
        ([(*EULER, {"UseDirectionCosines": '"false"'}), AFFINE], "UseDirectionCosines"),
        ([("Euler", [0] * 5), AFFINE], r"0.txt: it needs 6 finite numbers"),
        ([(*EULER, {"GridSize": "5\n"})], "line 14 is cut short"),
    ],
)
def test_what_is_refused(tmp_path, chain, message):
    with pytest.raises(InputError, match=message):
        load_transform(write(tmp_path, chain), moving=MOVING)
