"""The report of an execution: how it ended, what the camera saw, and errors and forces over time."""

from html import escape

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from kvil_ros.common.files import PathLike
from kvil_ros.documents.executions import Execution
from kvil_ros.geometry.fit import lengths
from kvil_ros.report.markup import element, image_url, listing, plot, write_page
from kvil_ros.report.space import KEYPOINT_COLORS

_INK, _END = "#1d2329", "#b3261e"
_ROW_HEIGHT = 170  # pixels


def _charts(execution: Execution) -> go.Figure:
    errors = {f"keypoint {n}": 1000 * own for n, own in enumerate(execution.errors.T, 1) if np.isfinite(own).any()}
    rows = {
        "Distance from the constraints that were being approached (mm)": errors,
        "Distance of the arm from the pose that it was pulled to (mm)": {"": 1000 * execution.lead},
        "Commanded force (N)": {"": lengths(execution.wrench[:, :3])},
        "Commanded torque (N m)": {"": lengths(execution.wrench[:, 3:])},
        "Perception's confidence; 0 is unseen": execution.confidence,
    }
    rows = {title: series for title, series in rows.items() if series}
    figure = make_subplots(len(rows), shared_xaxes=True, subplot_titles=list(rows), vertical_spacing=0.07)
    for row, series in enumerate(rows.values(), 1):
        legend = f"legend{row}" if row > 1 else "legend"
        for number, (name, values) in enumerate(series.items()):
            line = {"color": KEYPOINT_COLORS[number % len(KEYPOINT_COLORS)] if name else _INK}
            labels = {"name": escape(name), "showlegend": bool(name), "text": list(map(escape, execution.modes))}
            trace = go.Scatter(x=execution.time.tolist(), y=values.tolist(), mode="lines", line=line, **labels)
            figure.add_trace(trace.update(legend=legend), row, 1)
        top = figure.get_subplot(row, 1).yaxis.domain[1]
        figure.update_layout({legend: {"y": top, "yanchor": "top"}})
    figure.add_vline(execution.ended, line={"color": _END, "dash": "dot", "width": 2}, opacity=1)
    figure.update_xaxes(title="seconds; the dotted line is the end", row=len(rows)).update_yaxes(rangemode="tozero")
    return figure.update_layout(template="simple_white", height=_ROW_HEIGHT * len(rows), margin={"t": 40, "l": 50})


def _images(execution: Execution) -> str:
    figures = [
        f'<figure><img alt="What perception saw" src="{image_url("jpeg", image.tobytes())}">'
        f"{element('figcaption', f'{time:.1f} s' + ', after the end' * (time > execution.ended), 'hint')}</figure>"
        for time, image in zip(execution.image_times, execution.images)
    ]
    return f'<div class="strip">{"".join(figures)}</div>' if figures else element("p", "No image arrived.")


def _events(execution: Execution) -> str:
    figures = []
    for event in execution.events:
        image = f'<img alt="What perception saw" src="{image_url("jpeg", event.image.tobytes())}">'
        style = "doubt" if event.kind == "fault" else "hint"
        caption = element("figcaption", f"{event.time:.1f} s, {event.kind}: {event.text}", style)
        figures.append(f"<figure>{image if len(event.image) else ''}{caption}</figure>")
    return f'<div class="strip" id="events">{"".join(figures)}</div>'


def write_execution(execution: Execution, path: PathLike) -> None:
    """Write its page, atomically."""
    date, arm = execution.date.replace("T", " "), "a simulated arm" if execution.simulated else "the arm"
    facts = [f"It began at {date} on {arm}, and ended after {execution.ended:.1f} s."]
    facts += [
        f"Afterwards the arm was {mode}." for mode in execution.modes[-1:] if execution.time[-1] > execution.ended
    ]
    facts += [f"{name}: {1000 * error:.1f} mm from its constraint" for name, error in execution.final_errors.items()]
    is_good = execution.cause in ("done", "recovered")
    parts = [element("p", execution.message, "" if is_good else "doubt"), listing(facts)]
    if execution.events:
        parts += [element("h2", "Checks, retries and the verdict"), _events(execution)]
    parts += [element("h2", "What perception saw"), _images(execution)]
    if len(execution.time):
        parts += [element("h2", "Errors and forces"), plot(_charts(execution), "charts")]
        parts += [element("p", "Forces before the first error are those of the driver check.", "hint")]
    write_page(f"{execution.skill or 'No skill'}: {execution.cause}", parts, path)
