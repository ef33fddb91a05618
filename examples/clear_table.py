"""Put each cup on a free saucer, then each spoon into a free bowl, and log how it went. Needs the running nodes."""

import sys

import numpy as np

import kvil_ros as kvil

CHORES = [("place", "cup", "saucer"), ("stow", "spoon", "bowl")]  # a skill, what it moves, and where to
TOGETHER = 0.06  # metres, seen from above, within which one object is on another


def distance(first: kvil.Instance, second: kvil.Instance) -> float:
    return float(np.linalg.norm((first.position - second.position)[:2]))


def clear(robot: kvil.Client, skill: str, moved: str, target: str) -> int:
    """Returns how many objects were left where they are."""
    seen = robot.objects(skill)
    things, places = ([one for one in seen if one.name == name] for name in (moved, target))
    waiting = [thing for thing in things if all(distance(thing, place) > TOGETHER for place in places)]
    free = [place for place in places if all(distance(thing, place) > TOGETHER for thing in things)]
    left = len(waiting)
    for thing in waiting[: len(free)]:
        place = min(free, key=lambda one: distance(thing, one))
        result = robot.execute(skill, instances=[thing, place])
        print(f"{thing.id} to {place.id}: {result.cause}: {result.message}", flush=True)
        left -= result.success
        if result.cause != kvil.Cause.REFUSED:  # the arm has moved, and may have left something there
            free.remove(place)
            if not result.success:
                print(robot.recover())  # sets down what is held
            robot.home()  # out of the camera's view
    return left


with kvil.Client(timeout=30) as robot:
    robot.set_home()
    taught = robot.skills()
    failures = sum(clear(robot, *chore) for chore in CHORES if chore[0] in taught)
sys.exit(f"{failures} left" if failures else 0)
