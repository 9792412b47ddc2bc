import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.config import ModelConfig
from dpfm_core.data.examples import blob
from dpfm_core.network.fmap import solve_fmap
from dpfm_core.network.model import Dpfm
from dpfm_core.preparation.discretise import discretise
from dpfm_core.training.augment import mirrored
from dpfm_plugins.masks import Laplacian, Resolvent, Slanted

SOURCE, TARGET = np.array([0, 4, 9, 13, 20.0]), np.array([0, 2, 5, 8, 10.0])


def tiny(**changes):
    torch.manual_seed(0)
    extractor = {"input": "descriptors", "width": 8, "blocks": 3, "normalise": True, "frames": 2}
    settings = {
        "geometry": {"resolution": 60, "eigenpairs": 8},
        "extractor": {"name": "diffusionnet", **extractor},
        "features": 6,
        "refiner": {"width": 4, "heads": 2},
        "fmap": {"size": 4, "mask_weight": 1},
    }
    return Dpfm(ModelConfig.model_validate(settings | changes)).eval()


def surface_of(model, shape):
    return discretise(shape, model.config.geometry).surface


def resolvent_entry(i, j):
    source, target = (1 / (np.sqrt(value / 20) - 1j) for value in (SOURCE[i], TARGET[j]))
    return abs(source - target) ** 2


def slanted_entry(i, j):
    direction = np.array([3, 5]) / np.hypot(
        3, 5
    )  # three source eigenvalues lie below the target's last
    distance = i * direction[1] - j * direction[0]
    return (np.exp(-0.03 * np.hypot(i, j)) * distance / 1.25) ** 2


@pytest.mark.parametrize("convert", [np.asarray, torch.as_tensor])
@pytest.mark.parametrize(
    ("mask", "entry"),
    [
        (Laplacian(), lambda i, j: ((SOURCE[i] - TARGET[j]) / 20) ** 2),
        (Resolvent(), resolvent_entry),
        (Slanted(), slanted_entry),
    ],
)
def test_each_mask_follows_its_formula(mask, entry, convert):
    expected = [[entry(i, j) for j in range(5)] for i in range(5)]
    np.testing.assert_allclose(mask(convert(SOURCE), convert(TARGET)), expected, atol=1e-12)


@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e6])
@pytest.mark.parametrize("weight", [0, 1e-3, 100])
def test_the_solve_reaches_the_least_squares_optimum(condition, weight):
    rng, k, c = np.random.default_rng(0), 12, 20
    left, _, right = np.linalg.svd(rng.normal(size=(k, c)), full_matrices=False)
    target = left * np.geomspace(1, condition**-0.5, k) @ right
    source = rng.normal(size=(k, k)) @ target + 1e-3 * rng.normal(size=(k, c))
    penalty = weight * rng.random((k, k))
    stacked = [np.vstack([target.T, np.diag(np.sqrt(row))]) for row in penalty]
    wanted = np.pad(source, ((0, 0), (0, k)))
    best = np.array([np.linalg.lstsq(a, b)[0] for a, b in zip(stacked, wanted, strict=True)])
    found = solve_fmap(*(torch.tensor(each).float() for each in (source, target, penalty))).numpy()

    def energy(fmap):
        return ((fmap @ target - source) ** 2).sum() + (penalty * fmap**2).sum()

    assert energy(found) <= 1.01 * energy(best)
    assert np.linalg.norm(found - best) <= 1e-6 * max(condition, 10) * np.linalg.norm(best)


def test_featureless_shapes_give_a_finite_map():
    assert solve_fmap(torch.zeros(4, 6), torch.zeros(4, 6), torch.zeros(4, 4)).isfinite().all()


def test_gradcheck_through_refiner_overlap_and_solve():
    model = tiny(overlap="mlp")
    sides = [model.head_input(surface_of(model, blob(200, cut=cut))) for cut in (True, False)]
    source, target = (
        type(side)(*(each.detach().double() if each.is_floating_point() else each for each in side))
        for side in sides
    )
    head = model.head.double()

    def outputs(a, b):
        result = head(source._replace(features=a), target._replace(features=b))
        return result.fmap, result.reverse_fmap, result.source.overlap_logits

    features = [torch.randn_like(side.features, requires_grad=True) for side in (source, target)]
    assert torch.autograd.gradcheck(outputs, features, fast_mode=True, atol=1e-4)


def test_gradcheck_through_the_extractor():
    model = tiny()
    surface = surface_of(model, blob(200))
    inputs = {name: each.double() for name, each in model.extractor_inputs(surface).items()}
    extractor = model.extractor.double()
    assert torch.autograd.gradcheck(
        lambda x: extractor(**inputs | {"descriptors": x}),
        inputs["descriptors"].requires_grad_(),
        fast_mode=True,
    )


def test_the_reverse_map_is_the_map_of_the_swapped_pair():
    model = tiny(refiner=None)
    part, whole = (surface_of(model, blob(200, cut=cut)) for cut in (True, False))
    torch.testing.assert_close(model(part, whole).reverse_fmap, model(whole, part).fmap)


@torch.no_grad()
def test_features_ignore_rotation_but_not_reflection():
    model, shape = tiny(), blob(900)
    surface = surface_of(model, shape)
    features = model.extract(surface)
    turned = Shape(Rotation.random(rng=1).apply(shape.vertices), shape.faces)
    torch.testing.assert_close(
        model.extract(surface_of(model, turned)), features, atol=2e-3, rtol=0
    )
    reflected = model.extract(surface_of(model, Shape(shape.vertices * [-1, 1, 1], shape.faces)))
    assert (reflected - features).abs().max() > 0.01
    # Training mirrors the prepared arrays; that must equal preparing the mirrored mesh.
    torch.testing.assert_close(model.extract(mirrored(surface)), reflected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("rate", [0.1, 0.5])
def test_dropout_drops_its_share_and_keeps_the_mean(rate):
    block = tiny(extractor={"name": "diffusionnet", "dropout": rate}).extractor.blocks[0]
    assert block._activated(torch.ones(999, 51)).eq(1).all()
    dropped = block.train()._activated(torch.ones(999, 51))
    assert dropped.eq(0).float().mean() == pytest.approx(rate, abs=0.01)
    assert dropped.mean() == pytest.approx(1, abs=0.02)
