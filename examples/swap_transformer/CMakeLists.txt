cmake_minimum_required(VERSION 3.22)
project(swap_transformer LANGUAGES CXX)

if(NOT TARGET quip::quip)
  find_package(quip REQUIRED)
endif()
add_executable(swap_transformer main.cpp)
target_link_libraries(swap_transformer PRIVATE quip::quip)
