"""The frame of every report: a self-contained page of sections, tables and pictures.

All text of a user's passes through `escaped`.
"""

import html
import re
from base64 import b64encode
from collections.abc import Iterable, Sequence
from importlib.resources import files
from io import BytesIO
from itertools import zip_longest
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from megjax.report.style import dipole_colour
from megjax.results.summary import LONG_CELL, headings
from megjax.runtime.atomic import replacing

TITLE = "megjax dipole report"
DPI = 115
LARGE_PICTURE = 400_000  # bytes. A busier one, such as an MRI, is kept as a JPEG.


def escaped(text: object) -> str:
    """Text that HTML shows as it is. A file's name can hold bytes that are not UTF-8."""
    return html.escape(str(text)).encode(errors="replace").decode()


def save_page(sections: Iterable[tuple[str, str]], path: Path, *, overwrite: bool = True) -> None:
    """Each section is a title and its HTML. A file that may not be replaced is refused before any is made."""
    with replacing(path, overwrite=overwrite) as scratch:
        scratch.write_text(_page_html(list(sections)), encoding="utf-8")


def _page_html(sections: list[tuple[str, str]]) -> str:
    anchors = ["-".join(re.findall(r"[a-z]+", title.lower())) for title, _ in sections]
    links, body = "", ""
    for anchor, (title, content) in zip(anchors, sections, strict=True):
        links += f'<a href="#{anchor}">{title}</a>'
        body += f'<section id="{anchor}"><h2>{title}</h2>{content}</section>\n'
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{TITLE}</title>
<style>{files("megjax.report").joinpath("page.css").read_text(encoding="utf-8")}</style>
</head>
<body>
<nav id="toc-navbar"><h1>{TITLE}</h1>{links}</nav>
<main id="content">
{body}{caption_html("megjax is research software, not a medical device.")}</main>
</body>
</html>
"""


def picture_html(figure: Figure, caption: str) -> str:
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    kind = "png"
    picture.save(file := BytesIO(), kind, compress_level=1)  # 4% larger than the default, and twice as quick
    if file.tell() > LARGE_PICTURE:
        picture.save(file := BytesIO(), kind := "jpeg", quality=88, subsampling=0)
    source = f"data:image/{kind};base64,{b64encode(file.getvalue()).decode()}"
    return f'<figure><img src="{source}" alt="{escaped(caption)}">{caption_html(caption)}</figure>'


def caption_html(text: str) -> str:
    return f'<p class="caption">{escaped(text)}</p>'


def note_html(text: str) -> str:
    return f'<p class="note">{text}</p>'


def dot_html(index: int) -> str:
    """A key to the figures' colours."""
    return f'<span style="color:{dipole_colour(index)}">●</span>'


def warnings_html(warnings: Iterable[str]) -> str:
    return "".join(f'<div class="alert">{escaped(text)}</div>' for text in warnings)


def notes_html(notes: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escaped(note)}</li>' for note in notes)}</ul>"


def table_html(rows: Sequence[dict[str, str]], remarks: Iterable[str] = (), kind: str = "sources") -> str:
    """Each row holds HTML under its headings. Its remark, if it has one, runs under it."""
    names, body = headings(rows), ""
    for row, remark in zip_longest(rows, remarks):
        body += f"<tr>{''.join(f'<td>{row[name]}</td>' for name in names)}</tr>"
        if remark:
            body += f'<tr class="why"><td></td><td colspan="{len(names) - 1}">{escaped(remark)}</td></tr>'
    head = "".join(f"<th>{name}</th>" for name in names)
    table = f'<table class="megjax-{kind}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    return f'<div class="wide">{table}</div>' if rows else ""


def text_table_html(rows: Iterable[dict[str, str]]) -> str:
    """Of plain text, as a terminal shows it. A long cell of words may wrap."""

    def cell(text: str) -> str:
        return f'<div class="words">{escaped(text)}</div>' if len(text) > LONG_CELL else escaped(text)

    return table_html([{name: cell(text) for name, text in row.items()} for row in rows])
