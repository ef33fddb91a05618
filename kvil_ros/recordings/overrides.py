"""What the user says about a recording, in place of what it says itself."""

from dataclasses import dataclass
from pathlib import Path

from kvil_ros.common.errors import KvilError
from kvil_ros.common.files import PathLike
from kvil_ros.recordings.calibration import Intrinsics
from kvil_ros.recordings.calibration_files import intrinsics_from_text, read_calibration_file


@dataclass(frozen=True)
class Overrides:
    """`depth_unit` is metres per count, and `intrinsics` are the colour camera's."""

    depth_unit: float | None = None
    intrinsics: Intrinsics | None = None

    @staticmethod
    def of(depth_scale: float | None, intrinsics: PathLike | None) -> "Overrides":
        """From the values of --depth-scale and --intrinsics."""
        if depth_scale is not None and not 1e-6 <= depth_scale <= 1e6:
            raise KvilError(f"the depth scale must be metres per count or counts per metre, not {depth_scale:g}")
        unit = None if depth_scale is None else min(depth_scale, 1 / depth_scale)
        if intrinsics is None:
            return Overrides(unit)
        if isinstance(intrinsics, str) and "," in intrinsics and not Path(intrinsics).exists():
            return Overrides(unit, intrinsics_from_text(intrinsics).vouched_for())
        file = read_calibration_file(Path(intrinsics))
        return Overrides(unit, file.intrinsics.vouched_for())
