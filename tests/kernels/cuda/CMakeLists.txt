# The CUDA kernels without CUDA: their launch plans, and their source on the host shim.
include(CheckCXXSourceRuns)

get_filename_component(root ${CMAKE_CURRENT_SOURCE_DIR}/../../.. ABSOLUTE)
set(kernels ${root}/csrc/kernels)
set(planner ${kernels}/cuda/plan.cpp)

add_library(quip_shim_settings INTERFACE)
target_include_directories(quip_shim_settings INTERFACE ${root} ${root}/csrc)
target_compile_features(quip_shim_settings INTERFACE cxx_std_20)
target_link_libraries(quip_shim_settings INTERFACE GTest::gtest_main)

add_executable(quip_cuda_plan_tests plan_test.cpp ${planner})
target_link_libraries(quip_cuda_plan_tests PRIVATE quip_shim_settings)
add_test(NAME cuda.plan COMMAND quip_cuda_plan_tests)

if(NOT CMAKE_SYSTEM_NAME STREQUAL "Linux" OR CMAKE_CROSSCOMPILING)
  message(STATUS "quip: no CUDA shim tests, because they need a native Linux build")
  return()
endif()

# Linking this compiles the kernels and the shim into the target, with that target's flags.
add_library(quip_shim INTERFACE)
target_sources(quip_shim INTERFACE shim.cpp shim_mma.cpp shim_kernels.cpp ${planner})
target_compile_definitions(quip_shim INTERFACE "QUIP_CUDA_SHIM=\"tests/kernels/cuda/shim_device.h\"")
# As in CUDA, shared memory and the codes are read through pointers of several types.
target_compile_options(quip_shim INTERFACE -fno-strict-aliasing -Wno-unknown-pragmas)
target_link_libraries(quip_shim INTERFACE quip_shim_settings)

# The cases and their reference need no sanitizer, so both programs share one build of them.
add_library(quip_shim_cases OBJECT fused_test.cpp gemm_test.cpp hard_inputs_test.cpp
  look_up_test.cpp pack_test.cpp round_test.cpp trellis_test.cpp)
target_compile_options(quip_shim_cases PRIVATE -O1)
target_link_libraries(quip_shim_cases PRIVATE quip_shim_settings)

function(quip_add_shim_tests name sanitizers)
  string(TOUPPER ${name} upper)
  set(target quip_shim_${name}_tests)
  set(CMAKE_REQUIRED_FLAGS -fsanitize=${sanitizers})
  set(CMAKE_REQUIRED_LINK_OPTIONS -fsanitize=${sanitizers})
  check_cxx_source_runs("int main() {}" QUIP_RUNS_${upper}_SANITIZER)
  if(NOT QUIP_RUNS_${upper}_SANITIZER)
    add_test(NAME cuda.shim.${name}
             COMMAND ${CMAKE_COMMAND} -E echo "skipped: -fsanitize=${sanitizers} does not run here")
    set_tests_properties(cuda.shim.${name} PROPERTIES SKIP_REGULAR_EXPRESSION skipped)
    return()
  endif()

  add_executable(${target} shim_test.cpp)
  target_compile_definitions(${target} PRIVATE QUIP_SHIM_${upper})
  target_compile_options(${target} PRIVATE -O1 -g1 -fsanitize=${sanitizers} -fno-sanitize-recover=all)
  target_link_options(${target} PRIVATE -fsanitize=${sanitizers})
  target_link_libraries(${target} PRIVATE quip_shim quip_shim_cases quip_kernels)
  add_test(NAME cuda.shim.${name} COMMAND ${target})
  set_tests_properties(cuda.shim.${name} PROPERTIES TIMEOUT 600)
endfunction()

quip_add_shim_tests(address address,undefined)
quip_add_shim_tests(thread thread)
