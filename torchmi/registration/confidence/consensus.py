"""What the blocks' votes say together: a motion that they agree on, and one that none of them can see."""

from typing import NamedTuple

import numpy as np

from torchmi.registration.confidence.votes import Votes
from torchmi.registration.engine.increments import PoseIncrements

# In cells: the distances at which a vote loses half its weight, from a fit that heeds all to one that heeds the near.
_TOLERANCES = 4.0, 2.0, 2.0, 1.0, 1.0, 0.5, 0.5, 0.5


class Consensus(NamedTuple):
    """A motion of the fixed image that follows the votes.

    Args:
        matrix: (D+1, D+1), to precede the pose that was voted on.
        length: by how much it moves the blocks, as a root mean square in world units.
        significance: of the pose after it.
    """

    matrix: np.ndarray
    length: float
    significance: float


def consensus(votes: Votes, increments: PoseIncrements) -> Consensus:
    """The motion among the increments that fits the votes best, by reweighted least squares."""
    moves, misses = _moves(votes, increments), votes.steps
    for tolerance in _TOLERANCES:
        weights = votes.heights.clip(1e-3) ** 2 / (1 + np.square(misses).sum(1) / tolerance**2) ** 2
        normal = np.einsum("n,ndk,ndl->kl", weights, moves, moves)
        normal += 1e-4 * np.trace(normal) / len(normal) * np.eye(len(normal))
        parameters = np.linalg.solve(normal, np.einsum("n,ndk,nd->k", weights, moves, votes.steps))
        misses = votes.steps - moves @ parameters
    length = np.sqrt(np.square(moves @ parameters @ votes.to_world.T).sum(1).mean())
    significance = votes.significance_of(misses, len(increments))
    return Consensus(increments.matrices(parameters[None])[0], float(length), significance)


def bending(votes: Votes) -> Consensus:
    """The smooth field in which each block does as its neighbours vote, without being asked itself."""
    distances = np.linalg.norm(votes.centres[:, None] - votes.centres, axis=2)
    neighbours = np.argsort(distances, axis=1)[:, 1 : 2 * votes.ndim + 1]
    expected = np.median(votes.steps[neighbours], axis=1) if neighbours.size else 0 * votes.steps
    coherent = expected[np.linalg.norm(votes.steps - expected, axis=1) < 1]
    length = np.sqrt(np.square(coherent @ votes.to_world.T).sum() / max(len(coherent), 1))
    significance = votes.significance_of(votes.steps - expected, votes.parameters)
    return Consensus(np.eye(len(votes.window) + 1), float(length), significance)


def weakest_hold(votes: Votes, increments: PoseIncrements) -> float:
    """How firmly the images hold the motion that they hold least, as a share of the one that they hold most."""
    moves = _moves(votes, increments)
    lengths, directions = np.linalg.eigh(np.einsum("ndk,ndl->kl", moves, moves))
    visible = lengths > 1e-6 * lengths[-1]
    even = moves @ (directions[:, visible] / np.sqrt(lengths[visible]))
    # Noise cancels in the plain sum, but so do edges of opposite contrast; in the sum of squares neither does.
    tensors = votes.found.holds, votes.found.holds @ votes.found.holds
    plain, squared = (np.linalg.eigvalsh(np.einsum("ndk,nde,nel->kl", even, each, even)) for each in tensors)
    return float(max(plain[0] / plain[-1], squared[0] / squared[-1] / 2, 0)) if plain[-1] > 0 else 0.0


def _moves(votes: Votes, increments: PoseIncrements) -> np.ndarray:
    """(N, D, K) cells by which each parameter moves each block, along the axes on which blocks vote."""
    moves = np.einsum("ij,njk->nik", np.linalg.inv(votes.to_world), increments.moves(votes.centres))
    return moves * (votes.window > 1)[:, None]
