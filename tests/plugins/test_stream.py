import numpy as np
import pytest

from dpfm_core import DpfmError
from dpfm_core.data.datasets import checked_truth
from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_plugins.stream import ShapeStream


def test_rounds_are_of_one_length_and_share_no_shape():
    stream = ShapeStream(groups={"birds": 2, "crowns": 1})
    first, second = stream.round(0), stream.round(1)
    assert len(first) == len(second) == len(set(second))
    assert not set(np.ravel(first)) & set(np.ravel(second))


@pytest.mark.parametrize(
    ("groups", "message"),
    [({"dragons": 1}, "no kind of group"), ({"things": 1}, "`free`"), ({"fish": 0}, "at least")],
)
def test_a_mix_that_cannot_be_made_is_refused(groups, message):
    with pytest.raises(DpfmError, match=message):
        ShapeStream(groups=groups)


def assert_neighbours_stay_neighbours(stream, kind):
    names = f"{kind}:0:0", f"{kind}:0:1"
    source, target = (Mesh(each.vertices, each.faces) for each in map(stream.shape, names))
    true = checked_truth(stream, *names).map
    a, b = true[source.edges[(true[source.edges] >= 0).all(axis=1)]].T
    assert len(a) > 0.6 * len(source.edges)
    assert np.median(length(target.vertices[a] - target.vertices[b])) < 0.04 * target.area**0.5


@pytest.mark.parametrize("kind", ["birds", "crowns"])
def test_the_truth_between_generated_relatives_is_continuous(kind):
    assert_neighbours_stay_neighbours(ShapeStream(groups={kind: 1}), kind)


@pytest.mark.parametrize("kind", ["creatures", "expressions"])
def test_the_truth_between_relatives_of_a_real_shape_is_continuous(kind, unpacked):
    assert_neighbours_stay_neighbours(ShapeStream(groups={kind: 1}, free=unpacked("free")), kind)
