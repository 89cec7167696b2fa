import numpy as np
import pytest

from torchmi.optim.direct import search_directly, search_in_turn

LIMITS = {"tolerance": 1e-3, "longest": 2.0, "evaluations": 2000}
NAMES = ["powell", "nelder-mead"]


def bowl(least):
    coupling = np.eye(len(least)) + 0.4
    return lambda point: float((point - least) @ coupling @ (point - least)) - 1


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("least", [[7.3], [0.0, 0.0], [3.0, -12.0, 0.5]])
def test_the_bottom_of_a_bowl_is_found(name, least):
    found = search_directly(name, bowl(np.array(least)), np.zeros((1, len(least))), **LIMITS)
    np.testing.assert_allclose(found.parameters[0], least, atol=5e-3)
    assert found.loss[0] == min(found.losses)


@pytest.mark.parametrize("name", NAMES)
def test_blocks_in_turn_reach_the_joint_minimum(name):
    least = np.array([3.0, -12.0, 0.5, 4.0])
    blocks = [(bowl(least), directions) for directions in np.split(np.eye(4), [1, 2])]
    found = search_in_turn(name, blocks, np.ones((1, 4)), **LIMITS)
    np.testing.assert_allclose(found.parameters[0], least, atol=1e-2)
    assert len(found.losses) < LIMITS["evaluations"]


@pytest.mark.parametrize("name", NAMES)
def test_a_spent_budget_ends_the_search(name):
    found = search_directly(name, bowl(np.arange(6.0)), np.zeros((1, 6)), **{**LIMITS, "evaluations": 10})
    assert len(found.losses) < 100


@pytest.mark.parametrize("name", NAMES)
def test_an_infinite_loss_is_backed_away_from(name):
    inside = bowl(np.array([0.6, 0.2]))

    def loss(point):
        return inside(point) if np.abs(point).max() < 0.9 else np.inf

    np.testing.assert_allclose(
        search_directly(name, loss, np.zeros((1, 2)), **LIMITS).parameters, [[0.6, 0.2]], atol=5e-3
    )
    lost = search_directly(name, loss, np.full((1, 2), 5.0), **LIMITS)
    assert len(lost.losses) == 1 and (lost.parameters == 5).all()
