"""Debian's cv_bridge and tf2, asked through JSON. They are ROS 1 builds for the system's Python, which runs this."""

import json
import sys


def images(requests):
    """Each is an encoding, a NumPy type and pixels. Answers with the message's fields, and its RGB or depth."""
    import numpy as np
    from cv_bridge import CvBridge

    bridge, answers = CvBridge(), []
    for encoding, kind, pixels in requests:
        message = bridge.cv2_to_imgmsg(np.array(pixels, kind), encoding)
        fields = {name: getattr(message, name) for name in ("width", "height", "step", "encoding", "is_bigendian")}
        decoded = bridge.imgmsg_to_cv2(message, "passthrough" if "C1" in encoding else "rgb8")
        answers.append([fields | {"data": list(message.data)}, decoded.tolist()])
    return answers


def transforms(request):
    """Links are a parent, a child, a time or None, and seven numbers. Answers each lookup with seven, or None."""
    import tf2_py
    from geometry_msgs.msg import Quaternion, TransformStamped, Vector3
    from rospy import Duration, Time

    tree, answers = tf2_py.BufferCore(Duration(100)), []
    for parent, child, time, pose in request["links"]:
        link = TransformStamped(child_frame_id=child)
        link.header.frame_id, link.header.stamp = parent, Time.from_sec(time or 0)
        link.transform.translation, link.transform.rotation = Vector3(*pose[:3]), Quaternion(*pose[3:])
        (tree.set_transform if time else tree.set_transform_static)(link, "test")
    for target, source, time in request["lookups"]:
        try:
            found = tree.lookup_transform_core(target, source, Time.from_sec(time)).transform
            answers.append(
                [*(getattr(found.translation, a) for a in "xyz"), *(getattr(found.rotation, a) for a in "xyzw")]
            )
        except tf2_py.TransformException:
            answers.append(None)
    return answers


if __name__ == "__main__":
    json.dump({"images": images, "transforms": transforms}[sys.argv[1]](json.load(sys.stdin)), sys.stdout)
