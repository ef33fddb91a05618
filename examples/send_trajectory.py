"""Plan a skill with the running nodes, and hand the arm's motion to a joint_trajectory_controller.

    python send_trajectory.py SKILL

That controller feels nothing and watches nothing. The gripper is still driven through kvil_ros.
"""

import sys
import time
from dataclasses import replace

import rclpy
from trajectory_msgs.msg import JointTrajectory

import kvil_ros as kvil

rclpy.init()
node = rclpy.create_node("send_trajectory")
publisher = node.create_publisher(JointTrajectory, "joint_trajectory_controller/joint_trajectory", 1)

with kvil.Client(timeout=30) as robot:
    plan = robot.plan(sys.argv[1])
    if not plan.feasible or plan.needs_contact:
        sys.exit(plan.reason or "this task needs a controller that feels")
    deadline = time.monotonic() + 10  # DDS can take seconds to discover it
    while not publisher.get_subscription_count():
        if time.monotonic() > deadline:
            sys.exit("no trajectory controller listens")
        time.sleep(0.1)

    begins = 0.0
    for ends, width in [*plan.gripper, (plan.time[-1], None)]:  # the arm rests at each command to the gripper
        part = (plan.time > begins) & (plan.time <= ends + 1e-6)
        piece = replace(plan, time=plan.time[part] - begins, joint_positions=plan.joint_positions[part])
        publisher.publish(piece.joint_trajectory())
        time.sleep(ends - begins)
        if width is not None:
            print(robot.open_gripper() if width else robot.close_gripper())
        begins = ends
