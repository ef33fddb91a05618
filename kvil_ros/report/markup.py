"""One HTML file that needs no network, and its parts. Every function here escapes the text that it is given."""

import base64
from collections.abc import Iterable
from html import escape

import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from kvil_ros.common.files import PathLike, write_bytes

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2329; background: white }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d8dde2 }
img, .photo { max-width: 100%; border-radius: 6px }
li, p, h1, h2, h3 { overflow-wrap: anywhere }
figure { margin: 1rem 0 }
.photo { display: block; max-height: 32rem; margin-bottom: 0.5rem }
.doubt { color: #b3261e }
.hint { color: #5a646e; font-size: 0.9rem }
.strip { display: grid; grid-template-columns: repeat(auto-fill, minmax(14rem, 1fr)); gap: 0 0.6rem }
.strip figure { margin: 0.3rem 0 }
.scrubber .controls { display: flex; gap: 0.8rem; align-items: center }
.scrubber input { flex: 1 }
.scrubber button { width: 5rem; padding: 0.3rem; font: inherit }
.scrubber output { display: block; min-height: 3rem }
"""
_POLICY = "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:"


def element(tag: str, text: str, kind: str = "") -> str:
    """Text in an element of the style sheet's class `kind`."""
    return f'<{tag} class="{kind}">{escape(text)}</{tag}>'


def listing(lines: Iterable[str], tag: str = "ul") -> str:
    """A list with one item a line."""
    return f"<{tag}>{''.join(element('li', line) for line in lines)}</{tag}>"


def image_url(kind: str, data: bytes) -> str:
    """A URL that holds an image file, such as a "jpeg"."""
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def plot(figure: go.Figure, name: str) -> str:
    """A Plotly figure, in an element whose id is `name`. Plotly reads labels as markup, so those must be escaped."""
    return figure.to_html(full_html=False, include_plotlyjs=False, div_id=name, config={"displayModeBar": False})


def write_page(title: str, parts: Iterable[str], path: PathLike) -> None:
    """Write some HTML under a title, atomically."""
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
        f"<style>{_STYLE}</style><script>{get_plotlyjs()}</script>"
    )
    body = element("h1", title) + "".join(parts)
    write_bytes(
        path, f'<!doctype html><html lang="en"><head>{head}</head><body>{body}</body></html>'.encode(errors="replace")
    )
