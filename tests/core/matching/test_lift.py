"""Lifting a true map at working resolution, on shapes where the right vertices are known."""

import numpy as np
import pytest

from dpfm_core import Shape
from dpfm_core.config import GeometryConfig
from dpfm_core.data.examples import blob, sphere
from dpfm_core.geometry.arrays import length
from dpfm_core.matching.lift import Landing, lift_map, places_at, places_by_features
from dpfm_core.preparation.discretise import discretise
from dpfm_core.toolkit import nearest


def two_samplings(shape, resolution=200):
    geometry = GeometryConfig(resolution=resolution, eigenpairs=4, centre=False)
    return [discretise(shape, geometry, np.random.default_rng(seed)) for seed in range(2)]


def on_vertices(source, target, places):
    return target.to_user[lift_map(source, Landing(target), places)[source.from_user]]


def test_features_place_a_match_between_the_targets_points():
    source, target = two_samplings(blob(4000))
    own, theirs, landing = source.surface.xyz, target.surface.xyz, Landing(target)
    found = nearest(own, theirs)
    places = places_by_features(landing, found, own, theirs)
    assert length(places[:, :3] - own).mean() < 0.85 * length(theirs[found] - own).mean()


def test_a_shape_lifted_onto_itself_comes_home_although_its_cells_lie_under_its_skin():
    shape = blob(4000)
    made = two_samplings(shape)[0]
    found = on_vertices(made, made, Landing(made).places)
    assert length(shape.vertices[found] - shape.vertices).mean() < 0.02  # edges are 0.07 long


def test_no_vertex_lands_between_the_two_sides_of_a_tear():
    ball = sphere(4000)
    made = two_samplings(ball)[0]
    places = Landing(made).places.copy()
    places[places[:, 2] > 0] *= np.float32([-1, -1, 1] * 2)  # the upper half is turned round
    lifted = ball.vertices[on_vertices(made, made, places)]
    misses = [length(lifted - ball.vertices * turn) for turn in (1, [-1, -1, 1])]
    assert np.minimum(*misses).max() < 0.25


@pytest.mark.parametrize("side", [1, -1])
def test_a_match_stays_on_its_own_side_of_a_thin_wall(side):
    ball = sphere(4000)
    disc = Shape(ball.vertices * [1, 1, 0.04], ball.faces)
    made = discretise(disc, GeometryConfig(resolution=200, eigenpairs=4), find_subject=False)
    sunk = made.surface.xyz * np.float32([1, 1, -0.2])  # a little nearer to the other side
    found = on_vertices(made, made, places_at(Landing(made), np.arange(200), sunk))
    flat = side * ball.vertices[:, 2] > 0.6
    assert (side * ball.vertices[found[flat], 2] > 0).all()
