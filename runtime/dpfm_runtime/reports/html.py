"""What the reports' pages share. They need no network."""

from collections.abc import Sequence
from html import escape

HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 1100px;
 margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em } h2 { margin-top: 1.8em } h3 { font-size: 1em; margin: 1em 0 .4em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .3em .8em; border-bottom: 1px solid #ddd; text-align: left }
.scroll { overflow-x: auto } summary { cursor: pointer; margin: 2em 0 1em; font-weight: bold }
.row { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(400px, 100%), 1fr));
 gap: .5em 2em }
.row.small { grid-template-columns: repeat(auto-fill, minmax(200px, 1fr)) }
.row.three { grid-template-columns: repeat(auto-fill, minmax(min(320px, 100%), 1fr)) }
.small img { image-rendering: pixelated; outline: 1px solid #ccc }
figure { margin: 0 } img { width: 100% } figcaption, p { color: #555 }
figcaption { text-align: center }
.doubt { margin: .3em 0; padding: .2em .6em; background: #fff1d6; color: #6b3d00 }
.morph { display: flex; flex-wrap: wrap; gap: 1em } .morph form { flex: 1 200px }
.morph canvas { flex: 3 400px; width: 0; height: 520px; touch-action: none }
.morph input { display: block; width: 100% }
dt { font-weight: bold; float: left; margin-right: .5em } dd { margin: 0 0 .3em; color: #555 }
ul { list-style: none; margin: 0; padding: 0 0 0 3.5em }
</style>"""


def head_with_scripts(more: str = "") -> str:
    """`more` goes on from the policy for scripts."""
    return HEAD.replace("style-src", f"script-src 'unsafe-inline'{more}; style-src")


SCRIPTED_HEAD = head_with_scripts()


def row(figures: Sequence[str], size: str = "") -> str:
    return f'<div class="row {size}">{"".join(figures)}</div>'


def html_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
        for tag, cells in [("th", header), *(("td", cells) for cells in rows)]
    ]
    return f'<div class="scroll"><table>{"".join(lines)}</table></div>'
