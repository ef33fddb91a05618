"""One stage of a skill as an upright 3-D figure: how far the takes agree there, and the constraints that follow."""

from html import escape

import numpy as np
import plotly.graph_objects as go

from kvil_ros.geometry.fit import fit_pose_robustly, lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.report import space
from kvil_ros.report.geometry import sampled_manifold
from kvil_ros.report.surfaces import drawn_indices, triangles_of
from kvil_ros.report.takes import ShownTake
from kvil_ros.skill.model import Constraint, Skill, Stage
from kvil_ros.skill.parts import part_name

_DENSITY = [[0, "#f3ead7"], [1, "#e69f00"]]
_SAMPLES = 150
_AXES = 0.03  # metres, the length of the local frame's
_AROUND = 1.25  # times the objects' extent is drawn, which shows the last of the ways there


def _at_stage(paths: np.ndarray, stage: Stage, number: int) -> np.ndarray:
    """Of a take's (S, P, 3) local points, those with which its keypoints were nearest to where the stage has them."""
    indices, places = (
        [c.keypoint for c in stage.constraints],
        np.array([c.positions[number] for c in stage.constraints]),
    )
    return paths[lengths(paths[:, indices] - places).sum(1).argmin()]


def _manifold(constraint: Constraint, to_view: np.ndarray, name: str) -> list[go.Scatter3d | go.Surface]:
    points, density = sampled_manifold(constraint)
    points = transform(to_view, points)
    if constraint.manifold.dimension == 1:
        line = {"color": density.ravel().tolist(), "colorscale": _DENSITY, "width": 10}
        return [space.scatter(points, name, mode="lines", line=line)]
    if constraint.manifold.dimension == 2:
        shading = {"surfacecolor": density.tolist(), "colorscale": _DENSITY, "opacity": 0.7, "showscale": False}
        return [go.Surface(**space.millimetres(points), name=name, showlegend=True, hoverinfo="name", **shading)]
    return []


def _by_spread(points: np.ndarray, spreads: np.ndarray, name: str) -> go.Mesh3d:
    indices = drawn_indices(points)
    colors = {"intensity": (1000 * spreads[indices]).round(1).tolist(), "coloraxis": "coloraxis"}
    mesh = space.surface(points[indices], triangles_of(points[indices]), name, **colors)
    return mesh.update(hoverinfo="text", text=[f"point {index}: {1000 * spreads[index]:.1f} mm" for index in indices])


def stage_figure(skill: Skill, slave: str, stage: Stage) -> go.Figure:
    """The takes, aligned in the stage's local frame and coloured by how far each point lies apart across them."""
    takes = ShownTake.all_of(skill, slave)
    ends = [np.array(take.times[stage][1:2]) for take in takes]
    to_view = takes[0].upright @ takes[0].local_frame(stage, ends[0])[0]
    ways = [take.in_local_frame(slave, stage, np.linspace(*take.span, _SAMPLES)) for take in takes]
    slaves = transform(to_view, np.array([_at_stage(way, stage, take.number) for way, take in zip(ways, takes)]))
    masters = transform(to_view, np.vstack([t.in_local_frame(stage.master, stage, end) for t, end in zip(takes, ends)]))
    typical = int(lengths(slaves - np.median(slaves, 0)).sum(1).argmin())
    shown = transform(fit_pose_robustly(skill.shapes[slave], slaves[typical]), skill.shapes[slave])

    others = np.delete(slaves, typical, 0)[:, drawn_indices(shown)]
    traces = [
        _by_spread(masters.mean(0), np.sqrt(masters.var(0).sum(1)), escape(stage.master)),
        _by_spread(shown, stage.spreads, escape(slave)),
        space.scatter(others, "in the other demonstrations", mode="markers", marker={"size": 1.2, "color": "#b5b5b5"}),
    ]
    for axis, color in zip(np.eye(3), ("red", "green", "blue")):
        traces.append(
            space.lines([transform(to_view, np.outer([0, _AXES], axis))], "local frame", color, 6, color == "red")
        )
    for constraint, color in zip(stage.constraints, space.KEYPOINT_COLORS):
        name = escape(f"{constraint.type} of {part_name(skill, slave, constraint.keypoint)}")
        dots = {"size": 5, "color": color}
        traces.append(space.scatter(transform(to_view, constraint.positions), name, mode="markers", marker=dots))
        traces.append(space.lines([transform(to_view, way[:, constraint.keypoint]) for way in ways], name, color, 2))
        traces += _manifold(constraint, to_view, f"manifold and density of {constraint.type}")

    things = np.vstack([masters.mean(0), *slaves])
    around = things.mean(0) + _AROUND * (things - things.mean(0))
    colorbar = {"title": "spread (mm)", "len": 0.6, "thickness": 14}
    colors = {"coloraxis": {"colorscale": "Viridis", "cmin": 0, "colorbar": colorbar}}
    return go.Figure(traces, space.layout(around, takes[0].viewing_side, skill.planar) | colors)
