"""Self-contained web pages around the viewer, and a shape on sliders as a part of one."""

import html
import json
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from dpfm_core.geometry.shape import Shape
from dpfm_runtime.pictures.fitted import in_view
from dpfm_runtime.pictures.packing import encoded, thinned
from dpfm_runtime.pictures.scene import alone

NOTEBOOK_VERTEX_LIMIT = 30_000  # a notebook stores every output
_MORPH_VERTEX_LIMIT = 20_000  # its normals are worked out again as a slider moves
_VIEWER = "drawing", "unpacking", "depths", "camera", "pane", "hints", "landmarks", "viewer"


def match_page(view: Mapping[str, Any]) -> str:
    """Of what `packed_view` gives."""
    title = " → ".join(side["name"] for side in view["sides"])
    warning = view["warning"] and f"<noscript><p>{html.escape(view['warning'])}</p></noscript>"
    return _page(title, (warning or "") + _data(view) + viewer_part("saved.js"))


@cache
def home_page() -> str:
    """The service's, at `/`."""
    body = _asset("home.html") + viewer_part("requests.js", "home.js")
    return _page("dpfm", body, "; connect-src 'self'")


def viewer_part(*scripts: str) -> str:
    """The viewer's styles, elements and code, and then the `scripts` that put it to use."""
    markup = f"<style>{_asset('viewer.css')}</style>{_asset('viewer.html')}"
    return markup + _scripts(*(f"{name}.js" for name in _VIEWER), *scripts)


def notebook_frame(view: Mapping[str, Any]) -> str:
    """`match_page` in a sandboxed frame, which keeps its styles and scripts out of the notebook."""
    page = html.escape(match_page(view))
    return (
        '<iframe title="match" sandbox="allow-scripts allow-downloads" '
        f'style="width:100%;height:560px;border:0" srcdoc="{page}"></iframe>'
    )


def morph_view(shape: Shape, steps: Mapping[str, np.ndarray], colours: np.ndarray | None) -> str:
    """Each of `steps` (n, 3) gets a slider under its name, which adds it from -3 to 3 times."""
    figure = alone(shape)
    kept, faces = thinned(figure, _MORPH_VERTEX_LIMIT)
    points, *moved = (
        in_view((shape.vertices + step)[kept], shape, figure) for step in [0, *steps.values()]
    )
    arrays = {
        "points": points,
        "faces": faces,
        "colours": (figure.colours if colours is None else colours)[kept],
        "steps": np.array([each - points for each in moved], "<f4"),
    }
    slider = '<input type="range" min="-3" max="3" step="0.1" value="0">'
    sliders = "".join(f"<label>{html.escape(name)}{slider}</label>" for name in steps)
    return (
        '<div class="morph"><canvas id="morph" tabindex="0" aria-label="The shape"></canvas>'
        f'<form>{sliders}<button type="reset">Mean</button></form></div>'
        + _data(encoded(arrays))
        + _scripts("drawing.js", "camera.js", "morph.js")
    )


def _page(title: str, body: str, allowed: str = "") -> str:
    page = Template(_asset("page.html"))
    return page.substitute(title=html.escape(title), body=body, allowed=allowed)


def _data(data: object) -> str:
    text = json.dumps(data, allow_nan=False).replace("<", "\\u003c")  # so no name ends the element
    return f'<script id="data" type="application/json">{text}</script>'


def _scripts(*names: str) -> str:
    three = f"/* three.js\n{_asset('three.LICENSE.txt')}*/\n{_asset('three.min.js')}"
    own = "".join(map(_asset, names))
    return f'<script>{three}</script><script>"use strict";\n{own}</script>'


def _asset(name: str) -> str:
    return files("dpfm_runtime.pictures").joinpath(name).read_text(encoding="utf-8")
