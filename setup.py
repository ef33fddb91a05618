"""Build for pip, against the ROS wheels. colcon uses CMakeLists.txt alone."""

import os
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent
NOT_SHIPPED = shutil.ignore_patterns("*.c", "__pycache__")


def requirements(*names: str) -> list[str]:
    lines = [line for name in names for line in (ROOT / f"requirements/{name}.txt").read_text().splitlines()]
    return [line for line in lines if line and not line.startswith("#")]


def generate_interfaces(source: Path, build: Path, stage: Path) -> None:
    import rosidl_adapter

    ros = str(Path(rosidl_adapter.__file__).parents[4])
    environment = {**os.environ, "AMENT_PREFIX_PATH": ros, "CMAKE_PREFIX_PATH": ros}
    options = {
        "CMAKE_INSTALL_PREFIX": stage,
        "CMAKE_BUILD_TYPE": "Release",
        "Python3_EXECUTABLE": sys.executable,
        "PYTHON_INSTALL_DIR": "python",
        "BUILD_TESTING": "OFF",
        "INTERFACES_ONLY": "ON",
    }
    configure = ["cmake", "-GNinja", f"-S{source}", f"-B{build}", *(f"-D{k}={v}" for k, v in options.items())]
    subprocess.run(configure, env=environment, check=True)
    subprocess.run(["cmake", "--build", build, "--target", "install"], env=environment, check=True)


class BuildInterfaces(build_ext):
    """Generates the messages, and places their libraries where the ROS wheels look for them."""

    def run(self) -> None:
        scratch = Path(self.build_temp).resolve()
        shutil.rmtree(scratch, ignore_errors=True)  # CMake's cache names a build environment that is gone
        stage = scratch / "stage"
        sources = {"kvil_ros": ROOT} | {folder.name: folder for folder in (ROOT / "interfaces").iterdir()}
        with ThreadPoolExecutor() as pool:  # most of each build uses one core
            list(pool.map(lambda name: generate_interfaces(sources[name], scratch / name, stage), sources))
        (stage / "python/kvil_ros/__init__.py").unlink()

        ours = ROOT if self.editable_mode else Path(self.build_lib)
        others = Path(sysconfig.get_path("platlib")) if self.editable_mode else ours
        for name in sources:
            folder = ours if name == "kvil_ros" else others
            shutil.copytree(stage / "python" / name, folder / name, dirs_exist_ok=True, ignore=NOT_SHIPPED)

        for file in (f for pattern in ("lib/*.so", "lib/kvil_ros/*", "share/**/*") for f in stage.glob(pattern)):
            if not file.is_file():
                continue
            folder = file.parent.relative_to(stage)
            if self.editable_mode:  # pip leaves data files out of an editable install
                (sys.prefix / folder).mkdir(parents=True, exist_ok=True)
                shutil.copy(file, sys.prefix / folder)
            else:
                self.distribution.data_files.append((str(folder), [os.path.relpath(file)]))

    def get_outputs(self) -> list[str]:
        return []

    def get_output_mapping(self) -> dict[str, str]:
        return {}


setup(
    install_requires=requirements("control", "perception", "sim", "ros-wheels"),
    extras_require={"lab": requirements("lab"), "dev": requirements("lab", "dev")},
    data_files=[("share/ament_index/resource_index/packages", ["resource/kvil_ros"])],
    ext_modules=[Extension("kvil_ros._interfaces", [])],
    cmdclass={"build_ext": BuildInterfaces},
)
