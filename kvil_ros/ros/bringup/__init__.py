"""Starting the nodes: launch descriptions, the runner and the rehearsal."""
