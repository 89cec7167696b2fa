import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

from torchmi import Image, InputError
from torchmi.spline.decomposition import decompose


def blobs(shape, noise=0.5):
    rng = np.random.default_rng(0)
    clean = 1.0 * (ndimage.gaussian_filter(rng.normal(size=shape), min(shape) / 8) > 0)
    return clean + rng.normal(0, noise, shape), clean


def stacked(*args, **options):
    return np.stack([np.asarray(item) for item in decompose(*args, **options)])


@pytest.mark.parametrize("shape", [(24, 30), (10, 12, 9)])
def test_each_scale_is_the_variational_fit_of_the_residual(implementation, shape):
    image = blobs(shape)[0]
    total = np.zeros(shape)
    for scale, item in enumerate(stacked(image, 3, coarsest=1)):
        weight = image.std() / 2**scale
        total += denoise_tv_chambolle(image - total, weight, eps=1e-9, max_num_iter=3000)
        assert np.sqrt(np.mean((item - total) ** 2)) < 0.01 * image.std()


@pytest.mark.parametrize("spacing", [1, 2.5])
def test_an_edge_stays_sharp_and_loses_the_contrast_that_theory_says(implementation, spacing):
    step = np.tile(np.repeat([0.0, 4.0], 8), (5, 1))
    first = stacked(Image(step, np.diag([1, spacing, 1])), 1, coarsest=2)[0]
    # Each side gives way by the weight, coarsest * 2, over its width.
    loss = 4 / (8 * spacing)
    np.testing.assert_allclose(first, np.where(step, 4 - loss, loss), atol=0.015 * step.std())


@given(gain=st.sampled_from([1e-25, -0.01, 255.0, 1e25]), offset=st.floats(-10, 10))
def test_the_intensity_scale_does_not_matter(gain, offset):
    image = blobs((20, 24))[0].astype(np.float32)
    found = stacked(np.float32(gain) * (image + np.float32(offset)), 3) / gain - offset
    np.testing.assert_allclose(found, stacked(image, 3), atol=5e-3)


def test_coarse_scales_drop_the_noise_and_all_add_up_to_the_image():
    noisy, clean = blobs((96, 96))
    items = stacked(noisy, 14)
    assert np.std(items[1] - clean) < 0.3 * np.std(noisy - clean)
    assert (np.diff(np.std(items - noisy, axis=(1, 2))) < 0).all()
    np.testing.assert_allclose(items[-1], noisy, atol=0.005)
    np.testing.assert_allclose(items.mean((1, 2)), noisy.mean(), atol=1e-9)


@pytest.mark.parametrize("shape", [(17,), (12, 1), (1, 8, 9), (7, 8, 9)])
def test_fused_and_portable_agree(monkeypatch, shape):
    image = np.random.default_rng(0).random(shape)
    fused = stacked(image, 2)
    monkeypatch.setenv("TORCHMI_KERNELS", "portable")
    np.testing.assert_allclose(stacked(image, 2), fused, atol=1e-9)


def test_the_grid_is_kept_and_the_input_is_left_alone():
    voxels = torch.arange(30.0).reshape(5, 6).requires_grad_()
    image = Image(voxels, np.diag([2, 3, 1]))
    assert all(item.grid is image.grid and item.data.dtype == torch.float32 for item in decompose(image))
    assert torch.equal(voxels, torch.arange(30.0).reshape(5, 6))
    np.testing.assert_array_equal(stacked(np.full((4, 4), 7, np.uint8), 2), 7)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.zeros((2, 2, 2, 2)), {}, "1-D to 3-D"),
        (np.array([[1, np.nan]]), {}, "1 voxels are NaN"),
        (np.eye(3), {"scales": 0}, "scales must be"),
        (np.eye(3), {"coarsest": -1}, "coarsest must be"),
    ],
)
def test_bad_input_is_refused(image, options, message):
    with pytest.raises(InputError, match=message):
        decompose(image, **options)
