cmake_minimum_required(VERSION 3.21)
project(ur_dashboard_msgs)

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)

rosidl_generate_interfaces(${PROJECT_NAME} msg/RobotMode.msg msg/SafetyMode.msg)
include(../../cmake/wheel_includes.cmake)
ament_package()
