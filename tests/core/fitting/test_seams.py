import numpy as np

from dpfm_core.fitting.seams import parted
from dpfm_core.geometry.nodes import Nodes


def ring(count=60):
    angles, own = np.linspace(0, 2 * np.pi, count, endpoint=False), np.arange(count)
    normals = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    edges = np.column_stack([own, np.roll(own, -1)])
    return Nodes(0.2 * normals, normals, np.ones(count), own < 0, edges, own, own), angles


def test_a_loop_that_the_map_opens_is_parted_there():
    nodes, angles = ring()
    straight = np.outer(0.2 * angles, [1, 0, 0])
    opened = parted(nodes, straight, 1.0, angles >= 0)
    np.testing.assert_array_equal(opened.edges, nodes.edges[:-1])


def test_a_piece_that_the_map_tears_off_is_held():
    nodes, angles = ring()
    assert parted(nodes, nodes.points + (angles < 2)[:, None], 1.0, angles >= 0) is None
