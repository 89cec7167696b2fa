import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import stats

from torchmi.errors import InputError
from torchmi.similarity import measures
from torchmi.similarity.measures import LOSSES, mutual_information, with_gradient

TABLE = torch.tensor([[22.0, 5.0], [5.0, 4.0]], dtype=torch.float64)


def counts(dimensions):
    shapes = array_shapes(min_dims=dimensions, max_dims=dimensions, max_side=6)
    return arrays(np.int64, shapes, elements=st.integers(0, 50)).filter(np.any).map(lambda a: torch.tensor(a).double())


def entropy(table):
    return stats.entropy(table.flatten().numpy())


def test_the_example_of_thevenaz_and_unser():
    assert LOSSES["mi"](TABLE).item() / math.log(2) == pytest.approx(-0.045, abs=5e-4)


def test_values_agree_with_scipy():
    table = torch.randint(0, 9, (5, 7), generator=torch.Generator().manual_seed(0)).double()
    joint, marginal = entropy(table), entropy(table.sum(0)) + entropy(table.sum(1))
    moving, fixed = (index.ravel().repeat(table.long().flatten()) for index in np.indices(table.shape))

    def divergence(alpha):
        return stats.chi2_contingency(table, lambda_=alpha - 1).statistic / table.sum().item()

    expected = {
        "mi": joint - marginal,
        "nmi": -marginal / joint,
        "ecc": -2 * (marginal - joint) / marginal,
        "joint-entropy": joint,
        "distance": 2 * joint - marginal,
        "i-alpha": -divergence(measures.DEFAULT_ALPHA) / 2,
        "chi2": -divergence(2),
        "mse": np.mean((moving - fixed) ** 2),
        "ncc": -stats.pearsonr(moving, fixed).statistic,
    }
    assert {name: loss(table).item() for name, loss in LOSSES.items()} == pytest.approx(expected, abs=1e-12)


def test_alpha_information_spans_the_family():
    joint = TABLE / TABLE.sum()
    hellinger = (joint.sqrt() - torch.outer(joint.sum(1), joint.sum(0)).sqrt()).square().sum()
    torch.testing.assert_close(measures.alpha_information(TABLE, 0.5), 2 * hellinger)
    torch.testing.assert_close(measures.alpha_information(TABLE, 2), measures.chi_squared_information(TABLE) / 2)
    for alpha in (1, 1 + 1e-7):
        torch.testing.assert_close(measures.alpha_information(TABLE, alpha), mutual_information(TABLE))
    with pytest.raises(InputError, match="alpha must be positive, not 0"):
        measures.alpha_information(TABLE, 0)


@given(counts(2))
def test_information_is_symmetric_and_bounded(table):
    information = mutual_information(table).item()
    first, second = entropy(table.sum(1)), entropy(table.sum(0))
    assert mutual_information(table.T).item() == pytest.approx(information, abs=1e-12)
    joint = measures.joint_entropy(table).item()
    chain = [
        0,
        information,
        min(first, second),
        (first + second) / 2,
        max(first, second),
        joint,
        first + second,
    ]
    assert np.diff(chain).min() > -1e-12


@given(counts(1), counts(1))
def test_independent_images_share_no_information(first, second):
    for name in ("mi", "ecc", "i-alpha", "chi2", "ncc"):
        assert LOSSES[name](torch.outer(first, second)).item() == pytest.approx(0, abs=1e-12)


@given(counts(2))
def test_dependent_images_share_information(table):
    joint = table / table.sum()
    departure = (joint - torch.outer(joint.sum(1), joint.sum(0))).abs().sum()
    assert mutual_information(table) >= departure**2 / 2 - 1e-12  # Pinsker's inequality


@given(counts(1))
def test_self_information_is_entropy(marginal):
    assert mutual_information(marginal.diag()).item() == pytest.approx(entropy(marginal), abs=1e-12)
    assert measures.information_distance(marginal.diag()).item() == pytest.approx(0, abs=1e-12)


@given(counts(2), st.lists(st.integers(0, 3), min_size=6, max_size=6))
def test_processing_an_image_adds_no_information(table, mapping):
    merged = table.new_zeros(len(table), 4).index_add(1, torch.tensor(mapping[: table.shape[1]]), table)
    for name in ("mi", "i-alpha", "chi2"):
        assert LOSSES[name](merged) >= LOSSES[name](table) - 1e-12


@given(counts(3))
def test_the_distance_obeys_the_triangle_inequality(cube):
    first, second, third = (measures.information_distance(cube.sum(axis)) for axis in range(3))
    assert first <= second + third + 1e-12


@pytest.mark.parametrize("name", LOSSES)
def test_derivatives_are_right(name):
    tables = torch.rand(2, 3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) + 0.1
    assert torch.autograd.gradcheck(LOSSES[name], tables.requires_grad_())
    assert torch.autograd.gradgradcheck(LOSSES[name], tables)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", LOSSES)
def test_empty_bins_are_harmless(name, dtype):
    tables = torch.zeros(4, 3, 3, dtype=dtype)
    tables[1, 0, 0], tables[2, 1], tables[3, :2, :2] = 7, torch.tensor([1, 2, 4]), torch.eye(2)
    values = LOSSES[name](tables.requires_grad_())
    (gradient,) = torch.autograd.grad(values.sum(), tables, create_graph=True)
    (second,) = torch.autograd.grad(gradient.square().sum(), tables)
    assert values[0] == 0
    assert values.isfinite().all() and gradient.abs().max() < 200 and second.isfinite().all()
    torch.testing.assert_close(values[3], LOSSES[name](1000 * tables[3]))


def test_filling_an_empty_bin_costs_information():
    table = torch.eye(2, dtype=torch.float64).requires_grad_()
    (gradient,) = torch.autograd.grad(LOSSES["mi"](table), table)
    assert 5 < gradient[0, 1] < 20


@pytest.mark.parametrize("name", LOSSES)
def test_nan_is_not_hidden(name):
    assert LOSSES[name](torch.full((2, 2), math.nan)).isnan()


@given(st.integers(0, 999))
def test_the_closed_form_table_of_mi_is_autograds(seed):
    counts = torch.from_numpy(np.random.default_rng(seed).uniform(0.01, 50, (3, 7, 5)))
    counts[1, 2, 3] = counts[2] = 0
    losses, tables = with_gradient(LOSSES["mi"], counts)
    expected_losses, expected_tables = with_gradient(lambda table: LOSSES["mi"](table), counts)
    torch.testing.assert_close(losses, expected_losses)
    # No sample lies under an empty cell, so only the others' entries are ever read.
    torch.testing.assert_close(tables[counts > 0], expected_tables[counts > 0])
    assert tables.isfinite().all()
