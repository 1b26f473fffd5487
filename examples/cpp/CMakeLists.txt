cmake_minimum_required(VERSION 3.18)
project(relayd_controller CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)

find_package(Protobuf REQUIRED)
find_package(gRPC CONFIG REQUIRED)

set(proto_root ${CMAKE_CURRENT_SOURCE_DIR}/../../proto)
set(proto relayd/v1/beamforming.proto)
set(generated relayd/v1/beamforming.pb.cc relayd/v1/beamforming.grpc.pb.cc)
add_custom_command(
  OUTPUT ${generated}
  COMMAND protobuf::protoc -I ${proto_root} --cpp_out=. --grpc_out=.
          --plugin=protoc-gen-grpc=$<TARGET_FILE:gRPC::grpc_cpp_plugin> ${proto}
  DEPENDS ${proto_root}/${proto}
  VERBATIM)

add_executable(controller controller.cc ${generated})
target_include_directories(controller SYSTEM PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(controller PRIVATE gRPC::grpc++ protobuf::libprotobuf)
set_source_files_properties(controller.cc PROPERTIES COMPILE_OPTIONS "-Wall;-Wextra")
