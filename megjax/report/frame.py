"""The frame of every report: a self-contained page of sections, with its pictures inside."""

import re
from base64 import b64encode
from importlib.resources import files
from io import BytesIO

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from megjax.report import tables

TITLE = "megjax dipole report"
DPI = 115
LARGE_PICTURE = 400_000  # bytes. A busier one, such as an MRI, is kept as a JPEG.


def page_html(sections: list[tuple[str, str]]) -> str:
    anchors = ["-".join(re.findall(r"[a-z]+", title.lower())) for title, _ in sections]
    links, body = "", ""
    for anchor, (title, html) in zip(anchors, sections, strict=True):
        links += f'<a href="#{anchor}">{title}</a>'
        body += f'<section id="{anchor}"><h2>{title}</h2>{html}</section>\n'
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
{body}</main>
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
    return f'<figure><img src="{source}" alt="{tables.escaped(caption)}">{caption_html(caption)}</figure>'


def caption_html(text: str) -> str:
    return f'<p class="caption">{tables.escaped(text)}</p>'
