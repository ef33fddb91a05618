import os
from contextlib import ExitStack, closing

import pytest

from kvil_ros.common.errors import KvilError
from kvil_ros.ros.bringup.runner import claim_domain
from kvil_ros.ros.clients.connection import Connection


def test_no_domain_is_given_twice_or_while_a_node_is_in_it(monkeypatch):
    domain, claim = claim_domain()
    monkeypatch.setenv("ROS_DOMAIN_ID", str(domain))
    with ExitStack() as stack:
        stack.enter_context(closing(Connection("resident")))
        claim.close()
        monkeypatch.setattr("kvil_ros.ros.bringup.runner._DOMAINS", [domain, *range(100, 102)])
        del os.environ["ROS_DOMAIN_ID"]
        claims = dict(claim_domain() for _ in range(2))
        for held in claims.values():
            stack.enter_context(held)
        assert set(claims) == {100, 101}
        with pytest.raises(KvilError, match="every ROS domain is in use"):
            claim_domain()
