import os
from itertools import count

import pytest

_numbers = count(os.getpid())


@pytest.fixture(autouse=True)
def own_domain(monkeypatch):
    monkeypatch.setenv("ROS_DOMAIN_ID", str(20 + next(_numbers) % 80))
    monkeypatch.delenv("ROS_STATIC_PEERS", raising=False)
