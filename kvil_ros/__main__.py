"""`python -m kvil_ros` is the `kvil` command."""

from kvil_ros.cli import main

raise SystemExit(main())
