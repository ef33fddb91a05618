"""kvil plan."""

from argparse import Namespace
from pathlib import Path

from kvil_ros.common.errors import KvilError
from kvil_ros.common.files import check_writable
from kvil_ros.documents.plan import Plan


def _from_the_nodes(options: Namespace) -> Plan:
    from kvil_ros.ros.clients.client import Client

    if options.urdf or options.joints or options.config:
        raise KvilError("--urdf, --joints and --config need --scene")
    with Client(options.namespace) as client:
        choices = {"repeats": options.repeats, "force": options.force, "instances": options.use}
        return client.plan(options.skill, options.speed, options.object, offset=options.offset, **choices)


def _from_files(options: Namespace) -> Plan:
    from kvil_ros.common.settings import read_overrides
    from kvil_ros.control.settings import ControlSettings
    from kvil_ros.documents.tracks import load_tracks
    from kvil_ros.planning.offline import plan_offline
    from kvil_ros.skill.file import load_skill

    if not (options.urdf and options.joints):
        raise KvilError("--scene needs --urdf and --joints")
    if options.use or options.object or options.force:
        raise KvilError("--use, --object and --force are for the running nodes, and not for --scene")
    return plan_offline(
        load_skill(options.skill),
        load_tracks(options.scene),
        options.urdf,
        options.joints,
        read_overrides(ControlSettings, options.config),
        base_frame=options.base_frame,
        tool_frame=options.tool_frame,
        speed_scale=options.speed,
        repeats=options.repeats,
        offset=options.offset,
    )


def plan(options: Namespace) -> int:
    """Print what the arm would do, and write its trajectory. Returns 1 if it could not do it."""
    if options.output:
        check_writable(options.output, *filter(None, [Path(options.skill), options.scene, options.urdf]))
    planned = _from_files(options) if options.scene else _from_the_nodes(options)
    if not planned.feasible:
        print(f"Not feasible: {planned.reason}")
        return 1
    print(f"Feasible, in {planned.time[-1]:.1f} s{planned.reason and '; '}{planned.reason}.")
    for time, width in planned.gripper:
        print(f"  At {time:.1f} s the gripper {f'goes to {1000 * width:.0f} mm' if width else 'closes'}.")
    if planned.needs_contact:
        print("It presses on something, so a controller that cannot feel must not run it.")
    if options.output:
        planned.save_csv(options.output)
        print(f"Wrote {options.output}")
    return 0
