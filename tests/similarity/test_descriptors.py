import itertools

import numpy as np
import pytest
import torch
from scipy import ndimage

from torchmi import InputError, local_correlation_loss, mutual_information_loss, self_similarity, warp


def texture(*shape):
    return torch.from_numpy(ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 1.5))[None, None]


@pytest.mark.parametrize("shape", [(14, 12), (9, 8, 10)])
def test_descriptors_follow_their_definition_in_any_contrast(shape):
    image, steps = texture(*shape), 2 * np.eye(len(shape))
    distances = []
    for (one, other), (a, b) in itertools.product(
        itertools.combinations(steps, 2), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    ):
        first, second = (ndimage.shift(image[0, 0], step, order=0, mode="nearest") for step in (a * one, b * other))
        sums, counts = (ndimage.uniform_filter(x, 3, mode="constant") for x in ((first - second) ** 2, np.ones(shape)))
        distances.append(sums / counts)
    distances = np.array(distances) - np.min(distances, 0)
    expected = np.exp(-distances / (distances.mean(0) + 1e-3 * distances.mean()))
    np.testing.assert_allclose(self_similarity(torch.cat([image, 900 - 70 * image], 1))[0], [*expected] * 2, atol=1e-9)


def test_gradients_are_right_and_masked_or_flat_voxels_do_no_harm():
    image = texture(5, 4).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: self_similarity(x, distance=1), image, fast_mode=True)
    mask = image > 0
    assert torch.equal(self_similarity(image.where(mask, torch.nan), mask), self_similarity(image, mask))
    assert not torch.autograd.grad(self_similarity(0 * image).sum(), image)[0].any()
    with pytest.raises(InputError, match="window must be odd"):
        self_similarity(image, window=2)


@pytest.mark.parametrize("loss", [torch.nn.functional.mse_loss, mutual_information_loss, local_correlation_loss])
def test_any_loss_then_pulls_a_reversed_contrast_into_place(loss):
    fixed, shift = texture(40, 40).float(), torch.tensor([0.7, -0.6], requires_grad=True)
    moved = warp(-fixed, shift.view(1, 2, 1, 1).expand(1, 2, 40, 40), padding="mirror")
    loss(self_similarity(moved), self_similarity(fixed)).backward()
    assert torch.cosine_similarity(shift.grad, shift, 0) > 0.9
