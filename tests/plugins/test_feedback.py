import torch

from dpfm_core.config import GeometryConfig, ModelConfig
from dpfm_core.data.examples import blob
from dpfm_core.network.model import Dpfm
from dpfm_core.preparation.discretise import discretise
from dpfm_plugins.refiners.feedback import MapFeedback


@torch.no_grad()
def test_what_is_fed_back_comes_through_the_map_and_not_through_the_order_of_points():
    torch.manual_seed(0)
    surface = discretise(blob(400), GeometryConfig(resolution=120, eigenpairs=12)).surface
    features = torch.randn(120, 32)
    side = Dpfm(ModelConfig()).head_input(surface, features)
    other = side._replace(features=features + 0.3 * torch.randn(32))
    feedback = MapFeedback(32, 8)
    torch.nn.init.normal_(feedback.output.weight)

    alone, shifted, reordered = (
        feedback(side, target)[0]
        for target in (side, other, other._replace(samples=other.samples.flip(0)))
    )
    assert (shifted - alone).abs().mean() > 0.1
    torch.testing.assert_close(reordered, shifted, atol=1e-3, rtol=0)
