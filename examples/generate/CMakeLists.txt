cmake_minimum_required(VERSION 3.22)
project(generate LANGUAGES CXX)

if(NOT TARGET quip::quip)
  find_package(quip REQUIRED)
endif()
add_executable(generate main.cpp)
target_link_libraries(generate PRIVATE quip::quip)

# `generate` takes and gives tokens. `complete` takes and gives text, through PyTorch's tokenizers.
set(TOKENIZERS "" CACHE PATH "The source of meta-pytorch/tokenizers, with its submodules")
if(TOKENIZERS)
  set(SUPPORT_REGEX_LOOKAHEAD ON CACHE BOOL "Most tokenizers' patterns need it")
  set(SPM_ENABLE_TCMALLOC OFF CACHE BOOL "The host keeps its allocator")
  set(TOKENIZERS_ENABLE_LOGGING OFF CACHE BOOL "It would report each step of loading")
  add_compile_options(-w)  # Their warnings are theirs.
  add_subdirectory(${TOKENIZERS} tokenizers EXCLUDE_FROM_ALL)
  set_target_properties(tokenizers PROPERTIES SYSTEM ON)
  add_executable(complete complete.cpp)
  target_link_libraries(complete PRIVATE quip::quip tokenizers::tokenizers)
endif()
