cmake_minimum_required(VERSION 3.21)
project(control_msgs)

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(sensor_msgs REQUIRED)

rosidl_generate_interfaces(${PROJECT_NAME}
  msg/GripperCommand.msg action/GripperCommand.action action/ParallelGripperCommand.action DEPENDENCIES sensor_msgs)
include(../../cmake/wheel_includes.cmake)
ament_package()
