"""The ChArUco board: the sheet to print, and its corners in an image."""

import io
from dataclasses import dataclass

import cv2
import numpy as np
from PIL import Image

from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.rigid import pose_from, rotation_from

SQUARES, SQUARE = (7, 5), 0.035  # across and down, and metres: it fits on A4 and on Letter
_MARKER = 0.026  # metres
_PAGE = (0.279, 0.21)  # metres, the smaller of both papers in each direction
_LEAST_CORNERS = 12  # of 24


@dataclass(frozen=True, eq=False)
class BoardView:
    """The corners that one image shows.

    Attributes:
        corners: (C, 3) metres in the board's frame, at its nominal size.
        pixels: (C, 2) columns and rows.
        board_to_camera: (4, 4), from this image alone (perspective-n-point).
    """

    corners: np.ndarray
    pixels: np.ndarray
    camera: Camera
    board_to_camera: np.ndarray


def _board() -> cv2.aruco.CharucoBoard:
    return cv2.aruco.CharucoBoard(SQUARES, SQUARE, _MARKER, cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_50))


def board_image(square: int) -> np.ndarray:
    """(H, W) uint8 with no margin, for squares of so many pixels. Its top left is the origin of the board's frame."""
    return np.asarray(_board().generateImage((SQUARES[0] * square, SQUARES[1] * square)))


def board_pdf() -> bytes:
    """One page, on which the board has its nominal size."""
    square = 420  # pixels
    board, per_metre, page = Image.fromarray(board_image(square)), square / SQUARE, io.BytesIO()
    sheet = Image.new("1", (round(_PAGE[0] * per_metre), round(_PAGE[1] * per_metre)), 1)
    sheet.paste(board, ((sheet.width - board.width) // 2, (sheet.height - board.height) // 2))
    sheet.save(page, "PDF", resolution=per_metre * 0.0254)
    return page.getvalue()


def find_board(color: np.ndarray, camera: Camera) -> BoardView | None:
    """Detect the ChArUco board, and estimate its pose by planar PnP. None unless half of its corners are seen.

    Args:
        color: (H, W, 3) RGB, undistorted.
        camera: That image's intrinsics.
    """
    board, grey = _board(), cv2.cvtColor(color, cv2.COLOR_RGB2GRAY)
    pixels, ids, *_ = cv2.aruco.CharucoDetector(board).detectBoard(grey)
    if ids is None or len(ids) < _LEAST_CORNERS:
        return None
    # Refined again, since OpenCV's releases differ by half a pixel in where they put ChArUco corners.
    pixels = cv2.cornerSubPix(grey, pixels, (4, 4), (-1, -1), (cv2.TERM_CRITERIA_COUNT, 30, 0))[:, 0].astype(float)
    corners = np.array(board.getChessboardCorners(), float)[ids.ravel()]
    found, turn, shift = cv2.solvePnP(corners, pixels, camera.matrix, None, flags=cv2.SOLVEPNP_IPPE)
    if not found:
        return None
    turn, shift = cv2.solvePnPRefineLM(corners, pixels, camera.matrix, None, turn, shift)
    return BoardView(corners, pixels, camera, pose_from(rotation_from(turn.ravel()), shift.ravel()))
