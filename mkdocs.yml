site_name: kvil_ros
theme: readthedocs
use_directory_urls: false  # so that the pages open from the disk
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options: {warnings: false}
nav:
  - A tutorial in simulation: index.md
  - The first day on a robot: first-day.md
  - Safety: safety.md
  - How to:
      - Record demonstrations: recording.md
      - Teach your own objects: objects.md
      - Use a gripper: gripper.md
      - Open drawers and chain steps: tasks.md
      - Handle failures: disturbances.md
      - Program in Python: python.md
      - Install and deploy: deployment.md
      - Find a fault: troubleshooting.md
  - Reference:
      - ROS: reference.md
      - Python: api.md
      - File formats: formats.md
      - Benchmarks: benchmarks.md
  - Method:
      - How it works: method.md
      - Architecture: architecture.md
