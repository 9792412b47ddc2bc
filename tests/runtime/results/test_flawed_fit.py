from dataclasses import replace

import numpy as np

from dpfm_core import Shape
from dpfm_core.data.examples import blob, sphere
from dpfm_core.fitting import register as fitter
from dpfm_runtime import Match


def test_a_fit_with_folds_is_doubted_though_its_map_is_trusted(monkeypatch):
    def match():
        return Match(np.arange(600), np.ones(600), np.ones(600), np.eye(2), 0.99, shape, shape)

    def with_a_fold(*arguments):
        fit = register(*arguments)
        vertices, top = fit.vertices.copy(), np.argsort(shape.vertices[:, 2])[-60:]
        vertices[top] = vertices[np.roll(top, 7)]
        return replace(fit, vertices=vertices)

    shape, register = blob(600), fitter.register
    assert match().precise().doubt is None
    monkeypatch.setattr(fitter, "register", with_a_fold)
    assert "folded or pass through" in match().precise().doubt


def test_a_fit_that_follows_its_target_through_itself_is_not_doubted():
    ball = sphere(1500)
    dented = ball.vertices.copy()
    reach = np.exp(-4 * (dented[:, :2] ** 2).sum(axis=1)) * (dented[:, 2] > 0)
    dented[:, 2] -= 2.6 * reach  # the top goes in, and comes out at the bottom
    shallow = ball.vertices - 1.5 * np.outer(reach, [0, 0, 1])
    source, target = Shape(shallow, ball.faces), Shape(dented, ball.faces)
    ones = np.ones(1500)
    fit = Match(np.arange(1500), ones, ones, np.eye(2), 0.99, source, target).register()
    assert fit.crossing.mean() > 0.015
    assert fit.doubt is None
