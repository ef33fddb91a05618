# The parameters that every launch file starts from. Copy what you change into a file of your own, and pass it as
# params:=FILE. docs/reference.md lists them all.
/**:
  ros__parameters:
    base_frame: base_link

/**/kvil_controller:
  ros__parameters:
    tool_frame: tool0
    max_speed: 0.25
    max_force: 50.0
    workspace_min: [-1.0, -1.0, 0.0]
    workspace_max: [1.0, 1.0, 1.2]
