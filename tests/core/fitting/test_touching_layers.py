"""Where two parts of a surface touch and face one way, only the map can tell them apart."""

import numpy as np
from scipy.spatial import Delaunay

from dpfm_core import Shape
from dpfm_core.toolkit import nearest
from dpfm_runtime import Match


def roll(count, ripples):
    """A strip wound one and a half times, whose layers cross; and its own flat coordinates."""
    flat = np.mgrid[0 : 9.5 : 5j * count, 0 : 2 : 1j * count].reshape(2, -1).T
    along, across = flat.T
    radius = 1 + 0.03 * np.sin(ripples * along)
    points = np.column_stack([radius * np.cos(along), radius * np.sin(along), across])
    return Shape(points, Delaunay(flat).simplices.astype(np.int64)), flat


def test_a_fit_keeps_to_the_layer_that_the_map_names():
    (source, on_source), (target, on_target) = roll(16, 2.5), roll(19, 3.5)
    present = np.ones(len(on_source)), np.ones(len(on_target))
    match = Match(nearest(on_source, on_target), *present, np.eye(2), 0.9, source, target).precise()
    assert (np.abs(on_target[match.map] - on_source)[:, 0] > 1).mean() < 0.01
