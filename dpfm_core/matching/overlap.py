"""Which points exist on both shapes: the network's opinion, and the one rule that revises it."""

import numpy as np

# How far each kind of evidence is believed over the network.
GIVEN = 1.0  # by the user, or by the model's `all_present`
BY_HINTS = 0.95  # from the distances to hints that have overruled the network
BY_FIT = 0.9  # from where a registration has brought the surfaces together


def revised(
    opinion: np.ndarray, sureness: float, present: np.ndarray | bool, *, rest_absent: bool = True
) -> np.ndarray:
    """(n,) probabilities, made at least this sure of what the evidence shows."""
    rest = np.minimum(opinion, 1 - sureness) if rest_absent else opinion
    return np.where(present, np.maximum(opinion, sureness), rest)
