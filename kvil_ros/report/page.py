"""The report: one HTML file that needs no network."""

import base64
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
from PIL import Image
from plotly.offline import get_plotlyjs

from kvil_ros.files import PathLike, write_bytes
from kvil_ros.report.figure import stage_figure
from kvil_ros.skill.model import GOAL, VIA, Skill

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2329; background: white }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d8dde2 }
img { max-width: 100%; border-radius: 6px }
li { overflow-wrap: anywhere }
.doubt { color: #b3261e }
.hint { color: #5a646e; font-size: 0.9rem }
"""
_POLICY = "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:"


@dataclass(frozen=True)
class Run:
    """An execution to show: lines of text, and (H, W, 3) RGB images taken `period` seconds apart."""

    lines: Sequence[str]
    images: Sequence[np.ndarray]
    period: float


def _list(lines: Iterable[str], tag: str = "ul") -> str:
    return f"<{tag}>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</{tag}>"


def _animation(run: Run) -> str:
    if not run.images:
        return ""
    first, *rest = (Image.fromarray(image) for image in run.images)
    durations, buffer = [round(1000 * run.period)] * len(rest) + [1500], io.BytesIO()
    first.save(buffer, "WEBP", save_all=True, append_images=rest, duration=durations, quality=65, method=2)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="The run, as perception saw it" src="data:image/webp;base64,{data}">'


def write_report(skill: Skill, title: str, path: PathLike, run: Run | None = None) -> None:
    """Write a skill's page, atomically."""
    parts = [f"<h1>{escape(title)}</h1>"]
    if run is not None:
        parts += ["<h2>The run</h2>", _animation(run), _list(run.lines)]
    if skill.doubts:
        parts += ['<h2 class="doubt">This skill failed its own check</h2>', _list(skill.doubts)]
    parts += ["<h2>What was learned</h2>", _list(skill.steps(), "ol")]
    parts += [f"<p>The master is the {escape(skill.master)}.</p>", _list(skill.describe())]
    for slave, stages in skill.stages.items():
        for stage in (stage for stage in stages if stage.role in (VIA, GOAL)):
            when = f"at the {stage.master}" if stage.role == GOAL else f"at the via-point {stage.phase:.0%} of the way"
            figure = stage_figure(skill, slave, stage)
            parts += [
                f"<h2>The {escape(slave)} {escape(when)}</h2>",
                '<p class="hint">The demonstrations, aligned. Drag to turn; click the legend to hide.</p>',
                figure.to_html(
                    full_html=False,
                    include_plotlyjs=False,
                    div_id=f"figure{len(parts)}",
                    config={"displayModeBar": False},
                ),
            ]
    parts += ["<h2>What to show next</h2>", _list(skill.advice or ["Nothing: the demonstrations vary enough."])]
    names = (d.name + " (left out)" * (d.name in skill.left_out) for d in skill.demonstrations)
    parts += ["<h2>Demonstrations</h2>", _list(names, "ol")]
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
        f"<style>{_STYLE}</style><script>{get_plotlyjs()}</script>"
    )
    write_bytes(
        path,
        f'<!doctype html><html lang="en"><head>{head}</head><body>{"".join(parts)}</body></html>'.encode(
            errors="replace"
        ),
    )
