from dataclasses import replace

import numpy as np

from dpfm_core.data.examples import blob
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
