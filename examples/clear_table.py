"""Put each cup on a free saucer, then each stick into a free roll, and log how it went. Needs the running nodes."""

import sys

import numpy as np

import kvil_ros as kvil

CHORES = [("place", "cup", "saucer"), ("insert", "stick", "roll")]  # a skill, what it moves, and where to
TOGETHER = 0.06  # metres, seen from above, within which one object is on another


def distance(first: kvil.Instance, second: kvil.Instance) -> float:
    return float(np.linalg.norm((first.position - second.position)[:2]))


def put_away(robot: kvil.Client, skill: str, thing: kvil.Instance, free: list[kvil.Instance]) -> bool:
    """Take it to the nearest of the `free` places that the arm can get to. Returns whether it was seen to arrive."""
    for place in sorted(free, key=lambda one: distance(thing, one)):
        result = robot.execute(skill, instances=[thing, place])
        print(f"{thing.id} to {place.id}: {result.cause}: {result.message}", flush=True)
        if result.cause != kvil.Cause.REFUSED:  # the arm has moved, and may have left something there
            free.remove(place)
            if not result.success:
                print(robot.recover())  # sets down what is held
            robot.home()  # out of the camera's view
            return result.success
    return False


def clear(robot: kvil.Client, skill: str, moved: str, target: str) -> int:
    """Returns how many objects were not put away."""
    seen = robot.objects(skill)
    things, places = ([one for one in seen if one.name == name] for name in (moved, target))
    waiting = [thing for thing in things if all(distance(thing, place) > TOGETHER for place in places)]
    free = [place for place in places if all(distance(thing, place) > TOGETHER for thing in things)]
    print(f"{skill}: sees {', '.join(one.id for one in things + places) or 'nothing'}", flush=True)
    return sum(not put_away(robot, skill, thing, free) for thing in waiting)


with kvil.Client(timeout=30) as robot:
    robot.set_home()
    failures = sum(clear(robot, *chore) for chore in CHORES)
sys.exit(f"{failures} left" if failures else 0)
