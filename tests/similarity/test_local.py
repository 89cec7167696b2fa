import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torchmi import InputError, LocalCorrelationLoss, local_correlation_loss

UNIT = {"intensity_range": (0, 1)}


def random(*shape, seed=0, dtype=torch.float64):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def window_by_window(first, second, weights, window, noise):
    total = 0.0
    for centre in np.argwhere(weights > 0):
        box = tuple(slice(max(at - side // 2, 0), at + side // 2 + 1) for at, side in zip(centre, window, strict=True))
        (a, c), (_, b) = np.cov(first[box].ravel(), second[box].ravel(), aweights=weights[box].ravel(), bias=True)
        total += weights[tuple(centre)] * (abs(c) + noise**2) ** 2 / ((a + noise**2) * (b + noise**2))
    return -total / weights.sum()


@pytest.mark.parametrize(
    ("shape", "window"), [((23,), (5,)), ((53, 4), (9, 3)), ((3, 2), (7, 7)), ((5, 6, 7), (3, 1, 5))]
)
def test_the_value_is_that_of_numpy_in_every_window(implementation, shape, window):
    first, second, weights = random(3, 2, 1, *shape)
    weights = (weights - 0.2).relu()
    losses = local_correlation_loss(first, second, weights, window=window, noise=0.1, reduction="none", **UNIT)
    for item in range(2):
        arrays = (each[item, 0].numpy() for each in (first, second, weights))
        assert losses[item, 0].item() == pytest.approx(window_by_window(*arrays, window, 0.1), abs=1e-12)


@pytest.mark.parametrize("shape", [(6, 5), (3, 4, 3)])
def test_the_gradients_match_finite_differences(implementation, shape):
    inputs = [(each + 0.1).requires_grad_() for each in random(3, 1, 2, *shape)]

    def loss(*images):
        return local_correlation_loss(*images, window=3, reduction="none", intensity_range=((0, 2), (-1, 3)))

    assert torch.autograd.gradcheck(loss, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(loss, inputs, fast_mode=True)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(st.lists(st.integers(1, 60), min_size=2, max_size=3), st.integers(1, 4), st.booleans())
def test_the_fused_kernel_agrees_with_torch(monkeypatch, shape, radius, masked):
    first, second, weights = random(3, 1, 1, *shape, dtype=torch.float32)
    found = []
    for name in ("fused", "portable"):
        monkeypatch.setenv("TORCHMI_KERNELS", name)
        image = (first + second).requires_grad_()
        loss = local_correlation_loss(image, second, weights > 0.3 if masked else None, window=2 * radius + 1)
        found.append((loss, torch.autograd.grad(loss, image)[0] * image.numel()))
    torch.testing.assert_close(*found, atol=2e-3, rtol=1e-3)


def test_equal_images_are_a_stationary_point_even_where_they_are_flat(implementation):
    image = (random(1, 1, 20, 20) * torch.linspace(-1, 1, 20).relu() ** 3).requires_grad_()
    loss = LocalCorrelationLoss()(image, image.detach())
    assert loss.item() == pytest.approx(-1, abs=1e-9)
    assert torch.autograd.grad(loss, image)[0].abs().max() < 1e-9


def test_what_lies_under_the_mask_is_not_read(implementation):
    first, second, weights = random(3, 1, 1, 12, 9)
    spoilt = first.masked_fill(weights < 0.3, torch.nan).requires_grad_()
    loss = local_correlation_loss(spoilt, second, weights >= 0.3)
    assert loss == local_correlation_loss(first, second, weights >= 0.3)
    assert not torch.autograd.grad(loss, spoilt)[0][weights < 0.3].any()
    assert local_correlation_loss(first, second, weights > 1) == 0


def test_any_number_of_threads_gives_the_same_bits(set_threads):
    first, second = random(2, 1, 1, 40, 50, 40, dtype=torch.float32)
    found = []
    for threads in (1, 3):
        set_threads(threads)
        loss = local_correlation_loss(first.requires_grad_(), second)
        found.append((loss, torch.autograd.grad(loss, first)[0]))
    torch.testing.assert_close(*found, atol=0, rtol=0)


def test_it_works_under_vmap_and_func_grad():
    first, second = random(2, 3, 1, 1, 7, 6)
    gradients = torch.vmap(torch.func.grad(local_correlation_loss))(first, second)
    local_correlation_loss(first.requires_grad_()[:, 0], second[:, 0], reduction="sum").backward()
    torch.testing.assert_close(gradients, first.grad)


@pytest.mark.slow
def test_it_compiles_to_one_graph():
    first, second = random(2, 2, 1, 7, 6)
    first.requires_grad_()
    losses = LocalCorrelationLoss(), torch.compile(LocalCorrelationLoss(), fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(*(torch.autograd.grad(loss(first, second), first) for loss in losses))


@pytest.mark.parametrize(
    "options", [{"window": 4}, {"window": 1}, {"window": (3, 3, 3)}, {"noise": 0}, {"reduction": "max"}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        local_correlation_loss(*random(2, 1, 1, 4, 4), **options)


def test_the_smooth_score_is_its_formula_and_best_for_equal_images():
    first, second = np.random.default_rng(0).random((2, 6, 7)) * np.linspace(0, 1, 7) ** 3
    mask, floor, scores = np.arange(42).reshape(6, 7) % 5 > 0, 0.05**2, []
    for row, column in np.argwhere(mask):
        window = np.s_[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
        (own, shared), (_, other) = np.cov(first[window][mask[window]], second[window][mask[window]], bias=True)
        size = (shared**2 + floor * (own + other) / 2) / ((own + other) / 2 + floor)
        scores.append((shared**2 + 2 * floor * size + floor**2) / (own + floor) / (other + floor))
    loss = LocalCorrelationLoss(3, noise=0.05, intensity_range=(0, 1), smooth=True)
    first, second, mask = (torch.from_numpy(each)[None, None] for each in (first, second, mask))
    assert loss(first, second.where(mask, torch.nan), mask).item() == pytest.approx(-np.mean(scores))
    assert max(scores) <= 1 and loss(first, -first).item() == pytest.approx(-1)
