"""One stage of a skill as an interactive 3-D figure, in its local frame and in millimetres."""

from typing import Any

import numpy as np
import plotly.graph_objects as go

from kvil_ros.geometry.fit import fit_pose_robustly, lengths
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.report.geometry import sampled_manifold
from kvil_ros.skill.frames import completed, local_frames
from kvil_ros.skill.model import Skill, Stage

_KEYPOINT_COLORS = ("#d55e00", "#cc79a7", "#0072b2")
_DENSITY = [[0, "#f3ead7"], [1, "#e69f00"]]
_SAMPLES = 150


def _scatter(points: np.ndarray, name: str, **style: object) -> go.Scatter3d:
    x, y, z = (1000 * points.reshape(-1, 3).T).round(1).tolist()
    return go.Scatter3d(x=x, y=y, z=z, name=name, legendgroup=name, hoverinfo="name+text", **style)


def _aligned(skill: Skill, slave: str, stage: Stage, take: int) -> tuple[np.ndarray, np.ndarray]:
    """The master's (P, 3) points, and the slave's (S, P, 3) over a whole take, in the stage's local frame."""
    first, last = skill.stages[slave][0], skill.stages[slave][-1]
    movements, canonical = skill.demonstrations[int(stage.shown[take, 0])].movements, skill.shapes[stage.master]
    master, moved = movements[stage.master], movements[slave]
    shape = completed(canonical, master.shape)
    to_local = invert(local_frames(canonical, shape, np.array([stage.frame]))[0])
    repeating = last.cycle.count * last.cycle.period if last.cycle else 0.0
    time = np.linspace(first.shown[take, 1], last.shown[take, 2] + repeating, _SAMPLES)
    return transform(to_local, shape), transform(to_local @ invert(master.poses_at(time)), moved.points_at(time))


def _at_stage(paths: np.ndarray, stage: Stage, index: int) -> np.ndarray:
    """The slave's (P, 3) points when its keypoints were nearest to where the stage has them."""
    rows, places = [c.keypoint for c in stage.constraints], np.array([c.positions[index] for c in stage.constraints])
    return paths[np.nan_to_num(lengths(paths[:, rows] - places).sum(1), nan=np.inf).argmin()]


def _constraint_traces(stage: Stage, paths: list[np.ndarray]) -> list[Any]:
    traces = []
    for constraint, color in zip(stage.constraints, _KEYPOINT_COLORS):
        name = f"{constraint.type}, point {constraint.keypoint}"
        traces.append(_scatter(constraint.positions, name, mode="markers", marker={"size": 5, "color": color}))
        broken = np.concatenate([np.vstack([path[:, constraint.keypoint], [np.nan] * 3]) for path in paths])
        traces.append(_scatter(broken, name, mode="lines", line={"color": color, "width": 2}, showlegend=False))
        points, density = sampled_manifold(constraint)
        if constraint.manifold.dimension == 1:
            line = {"color": density.ravel().tolist(), "colorscale": _DENSITY, "width": 10}
            traces.append(_scatter(points, f"manifold and density of {name}", mode="lines", line=line))
        elif constraint.manifold.dimension == 2:
            x, y, z = (1000 * points).round(1).transpose(2, 0, 1).tolist()
            shading = {"surfacecolor": density.tolist(), "colorscale": _DENSITY, "opacity": 0.7, "showscale": False}
            traces.append(
                go.Surface(
                    x=x, y=y, z=z, name=f"manifold and density of {name}", showlegend=True, hoverinfo="name", **shading
                )
            )
    return traces


def _viewpoint(master: np.ndarray, stage: Stage, paths: list[np.ndarray]) -> dict[str, Any]:
    """From the side of the approach, with the master below: the local frame's own axes mean nothing."""
    first = stage.constraints[0]
    up = first.positions.mean(0) - master.mean(0)
    side = np.cross(up, np.nanmean([path[0, first.keypoint] for path in paths], 0) - first.positions.mean(0))
    if not lengths(side) > 1e-9:
        return {}
    eye = 1.5 * side / lengths(side) + 0.5 * up / lengths(up)
    return {"up": dict(zip("xyz", up / lengths(up))), "eye": dict(zip("xyz", eye))}


def stage_figure(skill: Skill, slave: str, stage: Stage) -> go.Figure:
    """Users' names stay out of it, since Plotly reads labels as markup."""
    masters, paths = map(list, zip(*(_aligned(skill, slave, stage, take) for take in range(len(stage.shown)))))
    slaves = np.array([_at_stage(path, stage, index) for index, path in enumerate(paths)])
    typical = int(np.nan_to_num(lengths(slaves - np.nanmedian(slaves, 0))).sum(1).argmin())
    shown = transform(fit_pose_robustly(skill.shapes[slave], slaves[typical]), skill.shapes[slave])

    def by_spread(points: np.ndarray, spreads: np.ndarray, name: str) -> go.Scatter3d:
        labels = [f"point {row}: {1000 * spread:.1f} mm" for row, spread in enumerate(spreads)]
        marker = {"size": 2.5, "color": (1000 * spreads).round(1).tolist(), "coloraxis": "coloraxis"}
        return _scatter(points, name, mode="markers", marker=marker, text=labels)

    master = np.mean(masters, 0)
    traces = [
        by_spread(master, np.sqrt(np.var(masters, 0).sum(1)), "master"),
        by_spread(shown, stage.spreads, "slave"),
        _scatter(
            np.delete(slaves, typical, 0),
            "slave in the other demonstrations",
            mode="markers",
            marker={"size": 1.2, "color": "#b5b5b5"},
        ),
        *(
            _scatter(
                np.outer([0, 0.03], axis),
                "local frame",
                mode="lines",
                line={"color": color, "width": 6},
                showlegend=color == "red",
            )
            for axis, color in zip(np.eye(3), ("red", "green", "blue"))
        ),
        *_constraint_traces(stage, paths),
    ]
    hidden = {"visible": False}
    layout = {
        "scene": {
            "aspectmode": "data",
            "xaxis": hidden,
            "yaxis": hidden,
            "zaxis": hidden,
            "camera": _viewpoint(master, stage, paths),
        },
        "coloraxis": {
            "colorscale": "Viridis",
            "cmin": 0,
            "colorbar": {"title": "spread (mm)", "len": 0.6, "thickness": 14},
        },
        "legend": {"x": 0, "y": 1, "itemsizing": "constant", "bgcolor": "rgba(255,255,255,0.7)"},
        "margin": dict.fromkeys("lrtb", 0),
        "template": "none",
        "height": 560,
    }
    return go.Figure(traces, layout)
