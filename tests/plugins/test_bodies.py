"""The generated people. The body model takes minutes to set up, so CI leaves it out."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from dpfm_core import train
from dpfm_plugins.bodies import Anny

pytest.importorskip("anny", reason="needs the [anny] extra")


def test_bodies_depend_only_on_their_seed_and_number():
    first, again, other = (
        Anny(count, seed).shape("body5") for count, seed in ((9, 0), (99, 0), (9, 1))
    )
    np.testing.assert_array_equal(first.vertices, again.vertices)
    assert first.vertices.shape != other.vertices.shape


@pytest.mark.parametrize("name", [f"{kind}{i}" for kind in ("body", "close") for i in range(5)])
def test_labels_follow_the_surface(name):
    body, distances = Anny().anchored_shape(name), Anny().template_distances()
    a, b = body.anchors[KDTree(body.shape.vertices).query(body.shape.vertices, 2)[1]].T
    assert np.median(distances[a, b]) < 0.05
    assert (body.vertices[body.anchors] >= 0).mean() > 0.8  # not all: rims fall on either side


def test_close_ups_are_small_and_each_meets_a_body():
    dataset = Anny(count=4, close_ups=3)
    pairs = [pair for pair in dataset.pairs() if pair[0].startswith("close")]
    assert {target for _, target in pairs} == {"body0", "body1", "body2", "body3"}
    shares = [(dataset.anchored_shape(source).vertices >= 0).mean() for source, _ in pairs]
    assert len(shares) == 12
    assert 0 < min(shares) < 0.06
    assert max(shares) < 0.35


def test_the_human_preset_trains(tmp_path):
    short = {"data.count": 6, "validation.pairs": 1, "steps": 2}
    assert train(output=tmp_path, config="human", overrides=short).finished
