"""Collision checking of the arm, its gripper and its load against the depth image and the tracked objects.

A check returns what would collide, in words, or "". These arguments recur:

    poses: (T, 4, 4), the tool's in the base frame.
    frames: (T, N + 1, 4, 4), those of the arm's root and its N joints in the base frame.
    grasped: (4, 4), the tool's pose with which the load would be where it was first seen.
    extra: Metres that are added to every margin.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.control.settings import ControlSettings
from kvil_ros.documents.surroundings import SEEN_THROUGH
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, transform
from kvil_ros.planning.collision.jaws import Jaws
from kvil_ros.planning.collision.links import LinkGroup, Links, Solid, highest_planes
from kvil_ros.planning.collision.load import Load
from kvil_ros.planning.collision.obstacles import Obstacles, points_within
from kvil_ros.planning.collision.reach import place_words
from kvil_ros.planning.grasps import grasps_on
from kvil_ros.planning.situation import SceneMap, Situation

SLACK = 0.004  # metres by which a nearness that is allowed may be undercut
_FINGERS_PLAY = 0.002  # metres from the object that they are meant for
_ABOVE_TABLE = 0.4  # of the margin, for the gripper
_WRIST = 3  # joints, whose links keep their distance from a load
_OVER_THE_EDGE = 0.2  # of a load's footprint, under which the camera may see no table
_MOUNT = 1  # the last joint whose links may stand on the table


@dataclass(frozen=True, eq=False)
class Clearances:
    """What is at the tool on one path.

    Attributes:
        width, grasped: As in `PathSegment`.
        gripper_needs, load_needs: The (P,) metres that each must keep from the obstacles' points.
        lowest: Metres above the table that the load must keep.
    """

    width: float
    grasped: np.ndarray | None
    gripper_needs: np.ndarray
    load_needs: np.ndarray
    lowest: float


class Cell:
    """The collision checker, for a map and an arm that starts as in a situation. `slave` is what it will carry.

    Attributes:
        solids: The collision shapes of the arm's links, and a box for the gripper's body.
        wrist: Those of them that the last three joints carry.
        load: The slave, unless that is the hand.
        of_load: (P,), which of the obstacles' points are the slave's, where it was seen.
        gaps_at_start: (P,) metres from the gripper to each of them.
        correction: (4, 4), from where the camera shows things to where they are.
        caution: The share of all margins that is kept.
    """

    def __init__(self, links: Links, now: Situation, scene: SceneMap, slave: str, settings: ControlSettings) -> None:
        self.links, self.jaws, self.settings, self.scene = links, Jaws(settings), settings, scene
        self.correction, self.caution, self._to_seen = scene.correction, 1.0, invert(scene.correction)
        seen, width, frames = scene.surroundings, now.width, self.as_seen(links.frames_at(now.angles))
        tool = frames[-1:] @ links.tool_placement
        self.obstacles = Obstacles(seen, transform(self._to_seen, links.fixtures))
        self.load = Load(slave, seen.surfaces[slave], 2 * self.margin) if slave in seen.surfaces else None
        self.of_load = self.obstacles.of(slave)
        self.gaps_at_start = self.jaws.gaps(tool, width, self.obstacles.points)

        arm, body = self._arm_and_body()
        self._moving = LinkGroup([solid for solid in arm if solid.joint])
        self._raised = LinkGroup([solid for solid in arm if solid.joint > _MOUNT])
        self.solids = [*arm, body]
        self._whole = LinkGroup(self.solids)
        self._overlapping = self._whole.meeting_pairs(frames[None])
        self._upper_arm = [solid for solid in arm if solid.joint <= len(links.guard.names) - _WRIST]
        self.wrist = [solid for solid in self.solids if solid.joint > len(links.guard.names) - _WRIST]

    @property
    def margin(self) -> float:
        """Metres to keep from unknown things."""
        return self.caution * self.settings.cell_margin

    def _arm_and_body(self) -> tuple[list[Solid], Solid]:
        """The arm's collision shapes, and one box for the gripper's body in place of the URDF's shapes there."""
        last, to_jaws = len(self.links.guard.names), self.links.tool_placement @ self.jaws.placement
        (centre, half), to_own = self.jaws.boxes(0.0)[0], invert(to_jaws)

        def is_the_grippers(solid: Solid) -> bool:
            offset = transform(to_own, solid.centre) - centre
            return bool(solid.joint == last and offset[2] >= -half[2] and (np.abs(offset[:2]) < half[:2]).all())

        arm = [solid for solid in self.links.solids if not is_the_grippers(solid)]
        return arm, Solid.box("the gripper", last, 2 * half, to_jaws @ pose_from(None, centre))

    def as_seen(self, poses: np.ndarray) -> np.ndarray:
        """Move (..., 4, 4) poses by the calibration's error, to where the camera would show them."""
        return self._to_seen @ poses

    def load_heights(self, poses: np.ndarray, grasped: np.ndarray) -> np.ndarray:
        """The (T,) metres of the load's lowest point above the table."""
        assert self.load is not None
        return self.load.heights(self.as_seen(poses) @ invert(grasped), self.obstacles.table)

    def load_gaps(self, poses: np.ndarray, grasped: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """For each of the obstacles' points with those indices, the least metres to the load over all poses."""
        assert self.load is not None
        return self.load.gaps(self.as_seen(poses) @ invert(grasped), self.obstacles.points[indices])

    def usual_needs(self, meets: str = "") -> np.ndarray:
        """The (P,) metres to keep from each of the obstacles' points.

        A tracked object's whole shape is known, so half the margin will do. The fingers come closer to the one named
        `meets`.
        """
        needs = np.where(self.obstacles.unknown, self.margin, self.margin / 2)
        return np.where(self.obstacles.of(meets), _FINGERS_PLAY, needs) if meets else needs

    def indices_near(self, poses: np.ndarray, grasped: np.ndarray | None) -> np.ndarray:
        """Broad phase: the indices of the obstacles' points in the box that the gripper and its load sweep."""
        poses, (centre, half) = self.as_seen(poses), self.jaws.boxes(0.0)[0]
        spheres = [(transform(poses @ self.jaws.placement, centre), lengths(half) + self.jaws.finger[2])]
        if self.load is not None and grasped is not None:
            spheres.append((transform(poses @ invert(grasped), self.load.centre), self.load.radius))
        low = np.min([centres.min(0) - radius for centres, radius in spheres], 0) - 2 * self.margin
        high = np.max([centres.max(0) + radius for centres, radius in spheres], 0) + 2 * self.margin
        return points_within(self.obstacles.points, low, high)

    def against_tool(self, poses: np.ndarray, clearances: Clearances, extra: float = 0.0) -> str:
        """What the gripper or its load would hit, or that the tool would leave the workspace."""
        places, obstacles, seen = poses[:, :3, 3], self.obstacles, self.as_seen(poses)
        if (outside := ((places < self.settings.workspace_min) | (places > self.settings.workspace_max)).any(1)).any():
            return f"the tool would leave the workspace near {place_words(places[outside.argmax()])}"
        if self.jaws.heights(seen, clearances.width, obstacles.table).min() < _ABOVE_TABLE * self.margin + extra:
            return "the gripper would hit the table"
        indices = self.indices_near(poses, clearances.grasped)
        spare = self.jaws.gaps(seen, clearances.width, obstacles.points[indices]) - clearances.gripper_needs[indices]
        if spare.min(initial=np.inf) < extra:
            return f"the gripper would hit {obstacles.name_of(indices[spare.argmin()])}"
        return self.against_load(poses, clearances, extra, indices)

    def against_load(
        self, poses: np.ndarray, clearances: Clearances, extra: float = 0.0, indices: np.ndarray | None = None
    ) -> str:
        """What the load would hit. `indices` are the broad phase's result, if that is known already."""
        if self.load is None or clearances.grasped is None:
            return ""
        obstacles, indices = (
            self.obstacles,
            self.indices_near(poses, clearances.grasped) if indices is None else indices,
        )
        if self.load_heights(poses, clearances.grasped).min() < clearances.lowest + extra:
            return f"the {self.load.name} would hit the table"
        spare = self.load_gaps(poses, clearances.grasped, indices) - clearances.load_needs[indices]
        if spare.min(initial=np.inf) < extra:
            return f"the {self.load.name} would hit {obstacles.name_of(indices[spare.argmin()])}"
        return ""

    def against_links(self, frames: np.ndarray, moved: bool, extra: float = 0.0) -> str:
        """What the arm's links would hit. If the load has been `moved`, its old place is no obstacle."""
        frames, margin = self.as_seen(frames), self.margin + extra
        # The table is seen near the objects, and an error of the camera's angle grows from there to the arm.
        if name := self._raised.meets_table(frames, self.obstacles.table, margin * (1 if self.scene.calibrated else 2)):
            return f"{name} would hit the table"
        cloud, indices = self.obstacles.cloud_without(self.load.name if moved and self.load else None)
        if len(indices) and (met := self._moving.meets_cloud(frames, cloud, margin)):
            return f"{met[0]} would hit {self.obstacles.name_of(indices[met[1]])}"
        return ""

    def against_itself(self, frames: np.ndarray) -> str:
        """In words, two links that would meet, other than those whose shapes overlap anyway."""
        pairs = self._whole.meeting_pairs(frames) - self._overlapping
        return "{} would hit {}".format(*min(pairs)) if pairs else ""

    def against_own_load(self, frames: np.ndarray, grasped: np.ndarray) -> str:
        """Which link of the upper arm the load would hit."""
        assert self.load is not None
        moves = frames[:, -1] @ self.links.tool_placement @ invert(grasped)
        for solid in self._upper_arm:
            centres = transform(frames[:, solid.joint], solid.centre)
            for n in np.flatnonzero(
                lengths(centres - transform(moves, self.load.centre)) < solid.radius + self.load.radius
            ):
                if solid.gaps(frames[n], transform(moves[n], self.load.outline))[0].min() < SLACK:
                    return f"the {self.load.name} would hit {solid.name}"
        return ""

    def footprint(self, tool: np.ndarray, grasped: np.ndarray) -> np.ndarray:
        """The (F, 3) places on the table's plane beneath the load, with the tool at a (4, 4) pose."""
        assert self.load is not None
        points, table = transform(self.as_seen(tool) @ invert(grasped), self.load.outline), self.obstacles.table
        return points - np.outer(points @ table[:3] + table[3], table[:3])

    def against_edge(self, tool: np.ndarray, grasped: np.ndarray) -> str:
        """In words, that the camera sees no table where the load would stand on it."""
        view = self.scene.surroundings.view
        if self.load is None or view is None or self.load_heights(tool[None], grasped)[0] > SEEN_THROUGH:
            return ""
        is_over = view.shares(self.footprint(tool, grasped))[1] > _OVER_THE_EDGE
        return f"the {self.load.name} would stand over the table's edge" if is_over else ""


def compile_cell() -> None:
    """Compile or load now what a dry run calls, so that no arm is held meanwhile."""
    rod, jaws = np.outer(np.linspace(0, 0.05, 20), (0, 1, 0)), Jaws(ControlSettings())
    points_within(rod, rod[0], rod[-1])
    highest_planes(np.eye(4), rod)
    grasps_on(rod, jaws, rod[0])
    jaws.gaps(np.eye(4)[None], 0.0, rod)
    jaws.is_clear(np.eye(4), 0.0, KDTree(rod).data, 0.0)
    Load("", rod, 0.01).gaps(np.eye(4)[None], rod)
