"""What a loss sees of the shapes."""

from functools import partial

import numpy as np
import pytest
import torch

from dpfm_core import DpfmError, Truth
from dpfm_core.data.examples import sphere
from dpfm_core.network.model import Dpfm
from dpfm_core.plugin.registry import registry
from dpfm_core.training.config import train_config
from dpfm_core.training.examples import Examples
from dpfm_core.training.objective import Objective
from dpfm_core.training.views import Views

BALL, RADIUS = sphere(1500), (4 * np.pi) ** -0.5  # at unit area
SETTINGS = {
    "data": "unused",
    "model": {
        "geometry": {"resolution": 300, "eigenpairs": 9},
        "extractor": {"name": "diffusionnet", "width": 8, "blocks": 1, "dropout": 0},
        "features": 8,
        "refiner": None,
        "fmap": {"size": 4},
    },
    "losses": {"nce": 1},
    "augment": {"rotate": "any", "scale": 0.5, "jitter": 0.05, "thin_points": 200},
}


class Balls:
    def shape(self, name):
        return BALL

    def truth(self, source, target):
        return Truth(np.arange(1500), np.ones(1500, bool), np.ones(1500, bool))


@pytest.fixture
def seen_by_a_loss(tmp_path, monkeypatch):
    def run(pairs, thin):
        config, seen = train_config(SETTINGS, "test"), []
        model = Dpfm(config.model)
        views = Views(Balls(), config, tmp_path, model.input_names)
        examples = Examples(Balls(), [("a", "b")], views, config, model.tensor)

        def loss(prediction, labels):
            seen.extend([prediction.source, prediction.target])
            return prediction.fmap.sum()

        monkeypatch.setattr(registry, "create", lambda *_: loss)
        Objective(model, config.losses)(
            *(partial(examples.draw, number, thin=thin) for number in range(pairs))
        )
        assert len(seen) == 2 * pairs
        return seen

    return run


@pytest.mark.parametrize(("pairs", "thin"), [(1, False), (2, True)], ids=["alone", "stacked"])
def test_a_loss_sees_a_sphere_whatever_the_augmentation(seen_by_a_loss, pairs, thin):
    for side in seen_by_a_loss(pairs, thin):
        assert not {"xyz", "normals", "edges"} & set(vars(side))  # nothing until it is asked for
        assert side.xyz.shape == (len(side.refined), 3)
        np.testing.assert_allclose(side.xyz, RADIUS * side.normals, atol=0.02)
        a, b = side.xyz[side.edges.T]
        assert (a - b).norm(dim=1).max() < 3 * len(side.xyz) ** -0.5
        assert side.edge_weights.shape == (len(a),)

        points = torch.tensor([3, 77, 150])
        arcs = RADIUS * (side.normals[points] @ side.normals.T).clamp(-1, 1).acos()
        paths = side.geodesics(points)
        assert (paths[range(3), points] == 0).all()
        ratios = (paths / arcs)[arcs > 0.2]
        assert ratios.min() > 0.95 and ratios.mean() < 1.1


def test_paths_start_only_at_points(seen_by_a_loss):
    side = seen_by_a_loss(1, False)[0]
    assert side.geodesics(torch.zeros(0, dtype=torch.long)).shape == (0, 300)
    for points in [300], [-1], [0.5], [[1]]:
        with pytest.raises(DpfmError, match="from 0 to 299"):
            side.geodesics(torch.tensor(points))
