cmake_minimum_required(VERSION 3.21)
project(kvil_ros)

option(INTERFACES_ONLY "Leave the Python sources to setup.py" OFF)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(builtin_interfaces REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(std_msgs REQUIRED)
find_package(trajectory_msgs REQUIRED)

file(GLOB interfaces CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} msg/*.msg srv/*.srv action/*.action)
rosidl_generate_interfaces(${PROJECT_NAME} ${interfaces}
  DEPENDENCIES builtin_interfaces geometry_msgs std_msgs trajectory_msgs)
include(cmake/wheel_includes.cmake)

if(NOT INTERFACES_ONLY)
  # Interface generation already claims this Python package, so ament_python_install_package cannot.
  ament_get_python_install_dir(python_dir)
  install(DIRECTORY kvil_ros/ DESTINATION ${python_dir}/${PROJECT_NAME}
    REGEX "/(__pycache__|msg|srv|action)$|\\.so$" EXCLUDE)
  install(PROGRAMS scripts/kvil DESTINATION bin)
endif()
install(PROGRAMS scripts/kvil DESTINATION lib/${PROJECT_NAME})
install(DIRECTORY launch config DESTINATION share/${PROJECT_NAME} PATTERN __pycache__ EXCLUDE)

ament_export_dependencies(rosidl_default_runtime)
ament_package()
