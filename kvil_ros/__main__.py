from kvil_ros.cli import main

raise SystemExit(main())
