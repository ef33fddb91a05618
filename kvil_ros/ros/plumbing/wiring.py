"""Who reads and who writes the arm's command topics, by the ROS graph."""

from rclpy.node import Node

Peer = tuple[str, str]  # a node's name and namespace

_ONLOOKERS = ("kvil_controller", "kvil_watchdog", "kvil_doctor", "rosbag2_", "rviz", "rqt_", "_ros2cli_", "plotjuggler")
WRENCH_TYPE = "geometry_msgs/msg/WrenchStamped"


def full_name(peer: Peer) -> str:
    """With its namespace."""
    name, namespace = peer
    return f"{namespace.rstrip('/')}/{name}"


def drivers_of(node: Node, topic: str) -> set[Peer]:
    """The nodes that read a topic, and may move an arm by it."""
    readers = node.get_subscriptions_info_by_topic(node.resolve_topic_name(topic)) if topic else []
    return {(one.node_name, one.node_namespace) for one in readers if not one.node_name.startswith(_ONLOOKERS)}


def _other_writers(node: Node, topic: str) -> set[Peer]:
    """By name, since a node that was killed and started again is listed twice for a while."""
    writers = node.get_publishers_info_by_topic(node.resolve_topic_name(topic)) if topic else []
    return {(one.node_name, one.node_namespace) for one in writers} - {(node.get_name(), node.get_namespace())}


def intruder(watchdog: Node, wrench_topic: str, relay_from: str, target_topic: str) -> str:
    """In words, a second publisher of commands, or ""."""
    for topic, controllers in ((wrench_topic, not relay_from), (relay_from, 1), (target_topic, 1)):
        if len(writers := _other_writers(watchdog, topic)) > controllers:
            name = full_name(min(writers, key=lambda peer: peer[0] == "kvil_controller"))
            return f"{name} also publishes {watchdog.resolve_topic_name(topic)}, so a driver may obey it, or nobody"
    return ""


def position_wiring(watchdog: Node, topic: str) -> str:
    """In words, what is wrong on the way of the joint positions to their controller, or ""."""
    if problem := intruder(watchdog, topic, "", ""):
        return problem
    if not drivers_of(watchdog, topic):
        return f"no controller subscribes to {watchdog.resolve_topic_name(topic)}: load a forward_position_controller"
    return ""


def gap(watchdog: Node, wrench_topic: str, relay_from: str, target_topic: str) -> str:
    """In words, where the way from the controller past the watchdog to a driver is broken, or ""."""
    resolved, heard = watchdog.resolve_topic_name, relay_from or wrench_topic
    if not _other_writers(watchdog, heard):
        return f"the watchdog listens to {resolved(heard)}, which no controller publishes"
    if drivers_of(watchdog, wrench_topic) or (not relay_from and drivers_of(watchdog, target_topic)):
        return ""
    topics = [name for name, kinds in watchdog.get_topic_names_and_types() if WRENCH_TYPE in kinds]
    read = [name for name in topics if "target" in name and drivers_of(watchdog, name)]
    return f"no driver subscribes to {resolved(wrench_topic)}" + (f"; one reads {read[0]}" if read else "")
