"""Other libraries' images. Those of the heavy ones are tested where they are installed, and by stand-ins always."""

import numpy as np
import PIL.Image
import pytest
import SimpleITK as sitk
import torch

from tests.io.scenes import FIXED, FIXED_2D, MOVING, RIGID, anatomy
from torchmi import Image, InputError, SplineImage, apply, load, save
from torchmi.io.images import as_image
from torchmi.registration.prepare.inputs import Inputs

LPS = np.diag([-1.0, -1, 1, 1])


class MetaTensor(torch.Tensor):
    @staticmethod
    def of(data, affine, **meta):
        tensor = data.as_subclass(MetaTensor)
        tensor.affine, tensor.meta = torch.as_tensor(affine), meta
        return tensor

    def as_tensor(self):
        return self.as_subclass(torch.Tensor)


class ANTsImage:
    components = 1
    origin, spacing = tuple((LPS @ FIXED.affine)[:3, 3]), tuple(FIXED.spacing)
    direction = (LPS @ FIXED.affine)[:3, :3] / FIXED.spacing

    def numpy(self):
        return np.asarray(anatomy(FIXED))


class ScalarImage(dict):
    origin = direction = numpy = None
    data, affine, spatial_shape = anatomy(FIXED).data[None], FIXED.affine, FIXED.shape


def assert_same(image, expected):
    assert image.grid.matches(expected.grid) and type(image.data) is torch.Tensor
    np.testing.assert_array_equal(image, expected)


def read_by(library, path):
    module = pytest.importorskip(library)
    if library == "monai":
        return module.transforms.LoadImage(image_only=True, ensure_channel_first=True)(path)
    return getattr(
        module, {"SimpleITK": "ReadImage", "itk": "imread", "ants": "image_read"}.get(library, "ScalarImage")
    )(str(path))


@pytest.mark.parametrize("library", ["SimpleITK", "itk", "ants", "torchio", "monai"])
@pytest.mark.parametrize("kind", ["volume", "series", "slice"])
def test_an_object_is_its_file(tmp_path, library, kind):
    expected = anatomy(FIXED_2D if kind == "slice" else FIXED)
    if kind == "series":
        expected = Image(torch.stack([expected.data, 2 * expected.data], -1), FIXED)
    save(expected, tmp_path / "a.nii")
    image = as_image(read_by(library, tmp_path / "a.nii"))
    if image.ndim > expected.ndim:
        # TorchIO has no 2-D images.
        image = Image(image.data[..., 0], image.affine[np.ix_([0, 1, 3], [0, 1, 3])])
    assert_same(image, expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda data: MetaTensor.of(data, FIXED.affine),
        lambda data: MetaTensor.of(data[None], FIXED.affine),
        lambda data: MetaTensor.of(data[None, None], FIXED.affine[None]),
        lambda data: MetaTensor.of(data[None], LPS @ FIXED.affine, space="LPS"),
        lambda data: MetaTensor.of(data[None, None], (LPS @ FIXED.affine)[None], space=["LPS"]),
        lambda _: ANTsImage(),
        lambda _: ScalarImage(),
    ],
)
def test_stand_ins_serve_as_images_masks_and_references(make):
    expected = anatomy(FIXED)
    source = make(expected.data)
    assert_same(as_image(source), expected)
    assert SplineImage(source).grid.matches(FIXED)
    assert_same(apply(RIGID, source, reference=source), apply(RIGID, expected))
    masks = [Inputs.read(expected, anatomy(MOVING), None, mask, None).masks[1] for mask in (source, expected)]
    np.testing.assert_array_equal(*masks)


def test_metatensor_channels_and_batches():
    volumes = torch.rand(2, *FIXED.shape)
    assert as_image(MetaTensor.of(volumes, FIXED.affine)).shape == (*FIXED.shape, 2)
    loaded = MetaTensor.of(volumes.movedim(0, -1), FIXED.affine, spatial_shape=np.array(FIXED.shape))
    assert as_image(loaded).shape == (*FIXED.shape, 2)
    assert as_image(MetaTensor.of(torch.rand(1, 8, 9), np.diag([2.0, 3, 1, 1]))).grid.spacing.tolist() == [2, 3]
    with pytest.raises(InputError, match="batch of 2"):
        as_image(MetaTensor.of(volumes[:, None], np.stack([FIXED.affine] * 2)))


def test_a_batch_of_one_picture_is_a_picture():
    image = as_image(MetaTensor.of(torch.rand(1, 1, 8, 9), np.diag([2.0, 3, 1, 1])[None]))
    assert image.shape == (8, 9) and image.grid.spacing.tolist() == [2, 3]


def test_ants_components_may_come_first():
    source, volumes = ANTsImage(), np.random.default_rng(0).random((2, *FIXED.shape))
    source.components, source.channels_first, source.numpy = 2, True, lambda: volumes
    assert_same(as_image(source), Image(np.stack(volumes, -1), FIXED))


def test_colour_objects(tmp_path):
    colours = np.random.default_rng(0).integers(0, 255, (8, 6, 3), "u1")
    PIL.Image.fromarray(colours).save(tmp_path / "a.png")
    assert_same(as_image(PIL.Image.fromarray(colours)), load(tmp_path / "a.png"))
    np.testing.assert_array_equal(as_image(sitk.ReadImage(tmp_path / "a.png")).data.T, load(tmp_path / "a.png"))


def test_unknown_geometry_is_never_dropped():
    class Volume(np.ndarray):
        spacing = (1, 1, 3)

    for reader in (as_image, Image):
        with pytest.raises(InputError, match="geometry of this .*Volume is not read"):
            reader(np.ones((4, 5, 6)).view(Volume))
