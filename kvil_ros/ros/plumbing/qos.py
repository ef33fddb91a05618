"""Quality of service, and subscriptions that are read without the executor."""

import struct
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
NEWEST = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)  # matches every publisher
# For a topic that an arm and its gripper share. With a depth of 1, the one that publishes last hides the other.
SHARED = QoSProfile(depth=32, reliability=ReliabilityPolicy.BEST_EFFORT)
ALL_LATCHED = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class _Polled(ReentrantCallbackGroup):
    """Keeps subscriptions from the executor, whose overhead a 1 kHz topic cannot afford. Read them with `take`."""

    def can_execute(self, entity: Subscription) -> bool:
        return False


_POLLED = _Polled()


def matching_qos(node: Node, topic: str, depth: int) -> QoSProfile:
    """Reliable where the publishers are, since best effort loses most images that span many packets."""
    offers = [info.qos_profile for info in node.get_publishers_info_by_topic(topic)]
    reliable = offers and all(offer.reliability == ReliabilityPolicy.RELIABLE for offer in offers)
    latched = offers and all(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers)
    return QoSProfile(
        depth=depth,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    )


def polled(node: Node, kind: type, topic: str, qos: QoSProfile | int = NEWEST, raw: bool = False) -> Subscription:
    """A subscription to read with `take`. A `raw` one gives CDR bytes."""
    return node.create_subscription(kind, topic, lambda _: None, qos, callback_group=_POLLED, raw=raw)


def is_connected(node: Node, subscription: Subscription) -> bool:
    """Whether it has a publisher. Humble's rclpy cannot tell that, so there one in the graph must do."""
    if hasattr(subscription, "get_publisher_count"):
        return subscription.get_publisher_count() > 0
    return node.count_publishers(subscription.topic_name) > 0


def take(subscription: Subscription) -> Any:
    """The next message, or None. rclpy has no public way to poll."""
    taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
    return taken and taken[0]


def take_newest_with(subscription: Subscription, names: list[bytes]) -> bytes | None:
    """The last of the messages that wait on a raw, `SHARED` subscription, of those in which one of the names occurs."""
    newest = None
    for _ in range(SHARED.depth):
        if not (data := take(subscription)):
            break
        if any(name in data for name in names):
            newest = data
    return newest


def as_in_cdr(names: list[str]) -> list[bytes]:
    """As they may stand in a raw message. Each one's length comes first, so it is not found within a longer name."""
    texts = [name.encode() + b"\0" for name in names]
    return [struct.pack(f"{order}I", len(text)) + text for order in "<>" for text in texts]
