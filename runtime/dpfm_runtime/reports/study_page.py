"""A study's page: a card for each specimen, the doubtful ones first, which opens the viewer."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from itertools import chain
from urllib.parse import quote

from dpfm_core.formats.parsing.text import read_bytes
from dpfm_core.storage.names import without_folders
from dpfm_runtime.batches.specimens import Specimen
from dpfm_runtime.batches.study import Study
from dpfm_runtime.pictures.landmarks import CORRECTED, DOUBTFUL
from dpfm_runtime.pictures.page import viewer_part
from dpfm_runtime.reports.html import head_with_scripts

_STYLE = """<style>
figure { content-visibility: auto; contain-intrinsic-size: auto 360px; padding: 2px }
figure img { aspect-ratio: 2 } figure a { text-decoration: none }
figure a h3 { color: #0b57d0; text-decoration: underline }
#specimen { position: fixed; inset: 0; display: flex; flex-direction: column; background: #fff;
 font-size: 14px; overflow-wrap: normal; overflow-y: auto }
body:has(#list[inert]) { overflow: hidden }
</style>"""
_BAR = """<nav class="bar"><a href="#all">All shapes</a>
<span><button id="previous">Previous</button> <span id="position"></span>
<button id="next">Next</button></span><span id="status" role="status"></span></nav>"""


def heading(specimens: Sequence[Specimen], doubts: Mapping[str, Sequence[str]]) -> str:
    return f"{len(specimens)} shapes, {sum(map(bool, doubts.values()))} to check"


def study_page(
    study: Study, specimens: Sequence[Specimen], doubts: Mapping[str, Sequence[str]], served: bool
) -> Iterator[bytes]:
    """One picture at a time, so that memory does not grow with the study."""

    def urgency(each: Specimen) -> tuple[object, ...]:
        if (record := each.record) is None:
            return (0,)
        if study.design.sequence:  # the rest stay in order
            return 1, not doubts[each.name]
        misfit = (record.residual or 0) / (record.size or 1)
        return 1, not doubts[each.name], round(record.confidence, 2), -misfit

    head = [
        head_with_scripts("; connect-src 'self'" if served else " 'self' file:"),
        f'{_STYLE}<title>Registration study</title><main id="list">',
        f"<h1>{heading(specimens, doubts)}</h1>",
        f"<p>The doubtful ones come first. Click one to {'correct' if served else 'check'} it. On "
        "the left is the fitted template: blue where it is on the shape, red where it is off it, "
        "grey where it has no counterpart. On the right is the shape with the landmarks that face "
        "you; orange ones are doubtful. Lengths are in each shape's own unit.</p>",
        *_left_out(study),
        '<div class="row">',
    ]
    cards = (card(study, s, doubts[s.name], served) for s in sorted(specimens, key=urgency))
    frame = f'</div></main><div id="specimen" hidden{" data-served" * served}>{_BAR}'
    for part in chain(
        head, cards, [frame, viewer_part("requests.js", "study.js"), "</div></html>"]
    ):
        yield f"{part}\n".encode(errors="replace")


def _left_out(study: Study) -> list[str]:
    lines = (without_folders(f"{k}: {why}", study.places) for k, why in study.left_out.items())
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    summary = f"<summary>Files left out: {len(study.left_out)}</summary>"
    return [f"<details>{summary}<ul>{items}</ul></details>"] if items else []


def card(study: Study, specimen: Specimen, doubts: Sequence[str], served: bool) -> str:
    title = f"<h3>{escape(specimen.name)}</h3>"
    notes = "".join(
        f'<p class="doubt">{escape(without_folders(doubt, study.places))}</p>' for doubt in doubts
    )
    if (record := specimen.record) is None:
        return f"<figure>{title}{notes}</figure>"
    residual = "unknown" if record.residual is None else f"{record.residual:.3g}"
    caption = f"confidence {record.confidence:.2f}, residual {residual}, "
    caption += f"{record.with_counterpart:.0%} with a counterpart"
    caption += f", spread {record.mean_spread:.3g}" if record.mean_spread else ""
    caption += f"; {record.folded:,} folded and {record.crossing:,} crossing triangles"
    caption += "; fitted as a mirror image" * record.mirrored
    for state in DOUBTFUL, CORRECTED:
        caption += f"; {state} landmarks: {names}" if (names := record.named(state)) else ""
    if picture := base64.b64encode(read_bytes(study.picture_of(specimen))).decode():
        source = f"data:image/jpeg;base64,{picture}"
        notes += f'<img alt="the fitted template and the shape" loading="lazy" src="{source}">'
    content = title + notes
    if picture or served:
        name, view = specimen.name, study.templates.view_of(specimen)
        data = f'data-name="{escape(name)}" data-view="{view}"'
        content = f'<a href="#/{quote(name, safe="")}" {data}>{content}</a>'
    return f"<figure>{content}<figcaption>{escape(caption)}</figcaption></figure>"
