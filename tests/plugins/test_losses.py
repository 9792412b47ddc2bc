from dataclasses import replace

import numpy as np
import pytest
import torch

from dpfm_core import DpfmError, Labels, Prediction
from dpfm_core.plugin.protocols import ShapePrediction
from dpfm_plugins.losses import LOSSES

N, K = 6, 3


def side(logits=0.0, evals=(0.0, 1, 2)):
    features = torch.eye(N)
    return ShapePrediction(
        features,
        features,
        torch.full((N,), logits),
        torch.tensor(evals),
        features[:, :K],
        torch.ones(N),
    )


def prediction(fmap=None, reverse=None, source=None, target=None):
    maps = (
        torch.eye(K) if each is None else torch.tensor(each).float() for each in (fmap, reverse)
    )
    return Prediction(source or side(), target or side(), *maps)


def labels(point_map):
    point_map = torch.tensor(point_map)
    inside = point_map >= 0
    weights = torch.ones(int(inside.sum()), 1)
    return Labels(
        inside.nonzero()[:, 0], point_map[inside, None], weights, inside.float(), torch.ones(N)
    )


def test_spectral_is_zero_at_the_true_map_and_skips_unmatched_points():
    truth = labels([1, 2, -1, 3, 4, 5])
    true_map = [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
    assert LOSSES["spectral"]()(prediction(true_map), truth) == 0
    assert LOSSES["spectral"]()(prediction(), truth) == 5


def test_spectral_grows_as_a_logarithm_above_its_knee():
    truth = labels([1, 2, -1, 3, 4, 5])  # a plain loss of 5
    assert LOSSES["spectral"](knee=1)(prediction(), truth) == pytest.approx(np.log(6))
    assert LOSSES["spectral"](knee=1e4)(prediction(), truth) == pytest.approx(5, rel=1e-3)


def test_nce_has_its_closed_form_on_orthogonal_features():
    loss = LOSSES["nce"](temperature=0.5)
    partition = np.log(np.exp(2) + N - 1)
    assert loss(prediction(), labels([0, 1, 2, -1, -1, -1])) == pytest.approx(partition - 2)
    assert loss(prediction(), labels([1, 2, 3, 4, 5, 0])) == pytest.approx(partition)
    assert loss(prediction(), labels([-1] * N)) == 0


@pytest.mark.parametrize("balanced", [False, True])
def test_overlap_punishes_calling_a_wholly_present_shape_missing(balanced):
    wrong = prediction(source=side(-2.0), target=side(-2.0))
    found = LOSSES["overlap"](balanced=balanced)(wrong, labels(range(N)))
    assert found == pytest.approx(np.log(1 + np.exp(2)))


def test_balanced_overlap_weighs_both_classes_equally():
    guess = prediction(source=side(1.0), target=side(50.0))
    found = LOSSES["overlap"](balanced=True)(guess, labels([0, 1, 2, 3, 4, -1]))
    assert found == pytest.approx((np.log(1 + np.exp(-1)) + np.log(1 + np.e)) / 4)


@pytest.mark.parametrize(("name", "full_rank_cost"), [("bijectivity", 1), ("orthogonality", 2)])
def test_unsupervised_losses_aim_at_the_estimated_rank(name, full_rank_cost):
    part = side(evals=(0.0, 1.5, 3))  # two eigenvalues lie within the target's range
    slanted = np.array([[1, 0, 0], [0, 0, -1], [0, 0, 0]])
    assert LOSSES[name]()(prediction(slanted, slanted.T, part), None) == 0
    assert LOSSES[name]()(prediction(source=part), None) == full_rank_cost


def test_commutativity_is_the_norm_of_the_commutators():
    forward, back = np.random.default_rng(0).normal(size=(2, K, K))
    source, target = np.diag([0, 2, 4.0]) / 4, np.diag([0, 1, 2.0]) / 4
    commutators = forward @ target - source @ forward, back @ source - target @ back
    found = LOSSES["commutativity"]()(prediction(forward, back, side(evals=(0.0, 2, 4))), None)
    assert found == pytest.approx(np.square(commutators).sum())


def test_template_training_finds_each_points_place():
    places = torch.arange(N)
    distances = 0.1 * (places[:, None] - places).abs()
    truth = replace(
        labels(range(N)),
        source_template=places,
        target_template=places.flip(0),
        template_distances=distances,
    )
    loss, features = LOSSES["template"](), torch.ones(2, N, N, requires_grad=True)
    optimiser = torch.optim.Adam([features], 0.1)
    for _ in range(80):
        source, target = (replace(side(), features=each) for each in features)
        optimiser.zero_grad()
        loss(prediction(source=source, target=target), truth).backward()
        optimiser.step()
    assert torch.cdist(*features).argmin(dim=1).tolist() == places.flip(0).tolist()


@pytest.mark.parametrize("name", ["spectral", "nce", "overlap", "template"])
def test_supervised_losses_say_that_they_need_labels(name):
    with pytest.raises(DpfmError, match=f"the {name} loss needs"):
        LOSSES[name]()(prediction(), None)
