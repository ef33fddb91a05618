"""What the 3-D figures share: traces from metres, and a scene in millimetres with z up."""

import numpy as np
import plotly.graph_objects as go

KEYPOINT_COLORS = ("#d55e00", "#cc79a7", "#0072b2")
MASTER_COLOR = "#9aa5b1"
_MARGIN = 0.02  # metres round all that is drawn
_LIGHTING = {"ambient": 0.7, "diffuse": 0.5, "specular": 0.05, "facenormalsepsilon": 0}
_LAMP = {"x": 0, "y": 0, "z": 1e5}
_DISTANCE, _HEIGHT = 1.15, 0.45  # of the eye, in lengths of the scene


def millimetres(points: np.ndarray) -> dict[str, list]:
    """Plotly's x, y and z of (..., 3) metres."""
    return dict(zip("xyz", np.moveaxis(1000 * points, -1, 0).round(1).tolist()))


def scatter(points: np.ndarray, name: str, **style: object) -> go.Scatter3d:
    """(..., 3) points, or a line through them that NaN breaks. Traces of one name are hidden together."""
    return go.Scatter3d(
        **millimetres(points.reshape(-1, 3)), name=name, legendgroup=name, hoverinfo="name+text", **style
    )


def lines(paths: list[np.ndarray], name: str, color: str, width: float, legend: bool = False) -> go.Scatter3d:
    """Several (S, 3) paths."""
    broken = np.vstack([np.vstack([path, [np.nan] * 3]) for path in paths])
    return scatter(broken, name, mode="lines", line={"color": color, "width": width}, showlegend=legend)


def surface(points: np.ndarray, triangles: np.ndarray, name: str, legend: bool = True, **style: object) -> go.Mesh3d:
    """(F, 3) triangles through (P, 3) points."""
    corners = dict(zip("ijk", triangles.T.tolist()))
    labels = {"name": name, "legendgroup": name, "showlegend": legend, "hoverinfo": "name"}
    return go.Mesh3d(
        **millimetres(points), **corners, **labels, flatshading=True, lighting=_LIGHTING, lightposition=_LAMP, **style
    )


def table(points: np.ndarray, height: float) -> go.Mesh3d:
    """A level sheet beneath (N, 3) points."""
    (left, near, _), (right, far, _) = points.min(0) - _MARGIN, points.max(0) + _MARGIN
    corners = np.array([(x, y, height) for x in (left, right) for y in (near, far)])
    return surface(corners, np.array([(0, 1, 3), (0, 3, 2)]), "table", legend=False, color="#efe9df")


def layout(points: np.ndarray, side: np.ndarray, planar: bool) -> dict[str, object]:
    """For a scene that holds (N, 3) points. It is seen from a level (3,) direction, and a little from above."""
    low, high = points.min(0) - _MARGIN, points.max(0) + _MARGIN
    eye = (0, -1e-3, _DISTANCE) if planar else _DISTANCE * side + (0, 0, _HEIGHT)
    ranges = 1000 * np.c_[low, high] + (-1, 1)
    scene: dict[str, object] = {
        f"{axis}axis": {"visible": False, "range": ends} for axis, ends in zip("xyz", ranges.tolist())
    }
    scene |= {"aspectmode": "manual", "aspectratio": dict(zip("xyz", (high - low) / (high - low).max()))}
    scene |= {"dragmode": "turntable", "camera": {"eye": dict(zip("xyz", eye)), "up": {"x": 0, "y": 0, "z": 1}}}
    return {
        "scene": scene,
        "legend": {"x": 0, "y": 1, "itemsizing": "constant", "bgcolor": "rgba(255,255,255,0.7)"},
        "margin": dict.fromkeys("lrtb", 0),
        "template": "none",
        "height": 520,
        "uirevision": "keep",
    }
