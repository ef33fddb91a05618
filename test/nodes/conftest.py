import pytest

from kvil_ros.ros.bringup.runner import claim_domain


@pytest.fixture(autouse=True)
def own_domain(monkeypatch):
    domain, claim = claim_domain()
    monkeypatch.setenv("ROS_DOMAIN_ID", str(domain))
    monkeypatch.delenv("ROS_STATIC_PEERS", raising=False)
    with claim:
        yield
