cmake_minimum_required(VERSION 3.21)
project(controller_manager_msgs)

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(builtin_interfaces REQUIRED)

rosidl_generate_interfaces(${PROJECT_NAME}
  msg/ChainConnection.msg msg/ControllerState.msg srv/ListControllers.srv srv/SwitchController.srv
  DEPENDENCIES builtin_interfaces)
include(../../cmake/wheel_includes.cmake)
ament_package()
