"""Following a piece through its recording, while the sides that come into view are added to it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, transform, unit
from kvil_ros.perception.detection import MIN_CONFIDENCE, SURE
from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.discovery.pieces import Piece
from kvil_ros.perception.discovery.reconstruction import Reconstruction, View
from kvil_ros.perception.discovery.skin import Skin
from kvil_ros.perception.picture import SAME_TONE, Picture, window_around
from kvil_ros.perception.tracking.alignment import Placement, mask_of, placed
from kvil_ros.perception.tracking.instances import best_instance, confidence_in
from kvil_ros.perception.tracking.pursuit import Pursuit
from kvil_ros.perception.tracking.recognition import Clutter

_NEW_VIEW = 0.1  # radians between the directions from which two views see the object
_MAX_VIEWS = 40
_GROWTH = 0.025  # metres from the known surface within which one view may add to it
_PALETTE = 150  # points whose tones stand for the object's
_PATH_POINTS = 200
_FAMILIAR = 0.7  # of `SAME_TONE`


@dataclass
class Trail:
    """What was made of a piece: its surface, and by frame its (4, 4) `poses` in the camera's frame."""

    reconstruction: Reconstruction
    poses: dict[int, np.ndarray] = field(default_factory=dict)

    def path(self) -> dict[int, np.ndarray]:
        """By frame and in order, some (N, 3) of its points in the camera's frame."""
        points = self.reconstruction.draft().points[:_PATH_POINTS]
        return {index: transform(pose, points) for index, pose in sorted(self.poses.items())}


def begin(piece: Piece, footage: Footage) -> Trail:
    """A trail of the one frame. The object's frame is beneath it, with z up and x towards the camera."""
    up, centre = footage.table.normal, piece.points.mean(0)
    origin = centre - up * (footage.table.heights(centre) - footage.table.heights(piece.points).min())
    left = unit(np.cross(up, -origin))
    pose = pose_from(np.c_[np.cross(left, up), left, up], origin)
    view = View.around(footage.denoised(piece.picture, piece.mask), piece.mask, pose)
    return Trail(Reconstruction(view, piece.size, footage.stands(piece.points)), {piece.index: pose})


def _grown_mask(placement: Placement, picture: Picture, footage: Footage, skin: Skin | None) -> np.ndarray:
    """(H, W): the moving pixels that continue the confirmed ones. Near the hand, only in the object's colours."""
    instance, mask = placement.instance, mask_of(placement, picture)
    reach = round(_GROWTH * picture.camera.fx / transform(placement.pose, instance.centre)[2])
    window = window_around(mask, 3 * reach)
    crop = picture.cropped(window)
    joining = (footage.moving(picture) & footage.raised(picture))[window]
    near_hand = np.ones_like(joining)
    if skin is not None:
        on_skin = skin.mask(crop, joining)
        joining &= ~on_skin
        near_hand = cv2.distanceTransform((~on_skin).view(np.uint8), cv2.DIST_L2, 3) < reach
    local = transform(invert(placement.pose), crop.points[joining])
    near = np.isfinite(instance.tree.query(local, distance_upper_bound=_GROWTH)[0])
    familiar = KDTree(instance.tones[:_PALETTE]).query(crop.tones[joining], [3])[0][:, 0] < _FAMILIAR * SAME_TONE
    joining[joining] = near & (familiar | ~near_hand[joining])
    count, labels = cv2.connectedComponents(joining.view(np.uint8), connectivity=4)
    attached = np.bincount(labels[mask[window] & joining], minlength=count) > 0
    mask[window] = joining & attached[labels]
    return mask


def _eye(pose: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The direction from an object's centre to the camera, in the object's frame."""
    return unit(invert(pose)[:3, 3] - centre)


def _is_new_view(placement: Placement, views: list[View]) -> bool:
    centre = placement.instance.centre
    turns = [lengths(_eye(view.pose, centre) - _eye(placement.pose, centre)) for view in views]
    return len(views) < _MAX_VIEWS and float(min(turns)) > _NEW_VIEW


def _follow_through(trail: Trail, indices: Sequence[int], footage: Footage, skin: Skin | None) -> None:
    """The trail has a pose for the first of `indices`."""
    if not trail.reconstruction.substantial:
        return
    surface, times, rng = trail.reconstruction.draft(), footage.recording.times, np.random.default_rng(0)
    picture = footage.picture(indices[0])
    pursuit = Pursuit(placed(surface, picture, trail.poses[indices[0]]), picture, times[indices[0]])
    for index in indices[1:]:
        picture = footage.picture(index)
        placement = pursuit.look(surface, picture, times[index], Clutter.of)
        if confidence_in(placement, followed=True) < MIN_CONFIDENCE:
            if (found := best_instance([surface], picture, Clutter.of(picture), rng, pursuit.last)) is None:
                continue
            placement, pursuit = found, Pursuit(found, picture, times[index])
        pursuit.accept(placement, picture, times[index])
        trail.poses[index] = placement.pose
        if confidence_in(placement, followed=True) >= SURE and _is_new_view(placement, trail.reconstruction.views):
            mask = _grown_mask(placement, picture, footage, skin)
            if mask.any():
                trail.reconstruction.add(View.around(picture, mask, placement.pose))
                if not trail.reconstruction.substantial:
                    return
                surface = trail.reconstruction.draft()


def follow(piece: Piece, footage: Footage, skin: Skin | None) -> Trail:
    """From the piece's frame to the end, and back to the start."""
    trail, start = begin(piece, footage), footage.indices.index(piece.index)
    _follow_through(trail, footage.indices[start:], footage, skin)
    _follow_through(trail, footage.indices[start::-1], footage, skin)
    return trail
