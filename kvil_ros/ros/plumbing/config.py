"""Where the shipped configuration files are."""

from pathlib import Path


def config_folder() -> Path:
    """In a checkout, or in the prefix into which pip or colcon installed the package."""
    package = Path(__file__).parents[2]
    candidates = [package.parent / "config", *(parent / "share/kvil_ros/config" for parent in package.parents)]
    return next(folder for folder in candidates if (folder / "kvil.yaml").is_file())
