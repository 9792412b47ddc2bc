"""A result at the limits of memory and of single precision."""

import base64
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from dpfm_core import DpfmError
from dpfm_core.data.examples import blob
from dpfm_core.formats import as_shape, read_shape
from dpfm_runtime import Match
from dpfm_runtime.pictures import image

SHAPE = blob(300)
COUNT = len(SHAPE.vertices)


def onto_itself(offset):
    shape, inside = replace(SHAPE, vertices=SHAPE.vertices + offset), np.ones(COUNT)
    return Match(np.arange(COUNT), inside, inside, np.eye(2), 0.9, shape, shape)


def test_shapes_that_can_be_matched_may_be_too_large_to_register(monkeypatch):
    monkeypatch.setenv("DPFM_MEMORY_GB", str(2 * COUNT * 1000 / 1e9))
    as_shape(SHAPE)
    with pytest.raises(DpfmError, match=f"registering their {2 * COUNT} vertices .* needs about"):
        onto_itself(0).register()


def test_pictures_are_the_same_at_map_coordinates(tmp_path, monkeypatch):
    monkeypatch.setattr(image, "_PANEL", 60)

    def pictures(offset):
        for suffix in ("png", "ply", "html"):
            onto_itself(offset).save(tmp_path / f"a.{suffix}")
        page = (tmp_path / "a.html").read_text("utf-8")
        kind, factor, packed = json.loads(re.search(r'"points": (\[.*?\])', page)[1])
        on_page = np.frombuffer(base64.b64decode(packed), kind) * factor
        pixels = np.asarray(Image.open(tmp_path / "a.png")) / 255
        return pixels, read_shape(tmp_path / "a.ply").vertices, on_page

    for near, far in zip(pictures(0), pictures([412_345, 5_412_345, 0]), strict=True):
        assert np.abs(near - far).mean() < 1e-4
