"""Every report is one self-contained page, from a Jinja template that escapes the text that it is given."""

from base64 import b64encode
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from megjax.report.style import dipole_colour
from megjax.results import summary
from megjax.runtime.atomic import replacing

DPI = 115
LARGE_PICTURE = 400_000  # bytes. A busier one, such as an MRI, is kept as a JPEG.

TEMPLATES = Environment(
    loader=PackageLoader("megjax.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.globals.update(summary=summary, dipole_colour=dipole_colour)
TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":")}


def save_page(template: str, path: Path, **data: Any) -> None:
    with replacing(path, overwrite=True) as scratch:
        write_page(template, scratch, **data)


def write_page(template: str, path: Path, **data: Any) -> None:
    # The name of a user's file can hold bytes that are not UTF-8.
    path.write_text(TEMPLATES.get_template(template).render(data), encoding="utf-8", errors="replace")


def part_html(macro: str, *data: Any) -> str:
    """A macro of parts.html, which a template does not escape again."""
    return getattr(TEMPLATES.get_template("parts.html").module, macro)(*data)


def picture_html(figure: Figure, caption: str) -> str:
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    pixels.save(file := BytesIO(), kind := "png", compress_level=1)
    if file.tell() > LARGE_PICTURE:
        pixels.save(file := BytesIO(), kind := "jpeg", quality=88, subsampling=0)
    return part_html("picture", f"data:image/{kind};base64,{b64encode(file.getvalue()).decode()}", caption)
