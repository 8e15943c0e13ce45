# The operators are compiled in again, so that they call the shim's kernels and not the library's.
function(quip_run_on_shim target source)
  set(sources ${source} ${PROJECT_SOURCE_DIR}/ops/cuda/layers.cpp)
  target_sources(${target} PRIVATE ${sources})
  quip_uses_torch(${target})
  # The shim needs flags of its own.
  set_target_properties(${target} PROPERTIES DISABLE_PRECOMPILE_HEADERS ON)
  set_source_files_properties(${sources} PROPERTIES UNITY_GROUP shim)
  target_link_libraries(${target} PRIVATE quip quip_shim)
endfunction()

if(TARGET quip_shim AND QUIP_TORCH_VERSION VERSION_GREATER_EQUAL 2)
  add_executable(quip_cuda_shim_operator_tests)
  quip_run_on_shim(quip_cuda_shim_operator_tests shim_operator_test.cpp)
  add_test(NAME cuda.shim.operator COMMAND quip_cuda_shim_operator_tests)
  set_tests_properties(cuda.shim.operator PROPERTIES ENVIRONMENT OMP_WAIT_POLICY=passive)

  add_library(quip_shim_operators MODULE)
  quip_run_on_shim(quip_shim_operators shim_operators.cpp)
  target_link_options(quip_shim_operators PRIVATE LINKER:-Bsymbolic)
endif()

# The tests of a CUDA build. Those that need a GPU skip without one.
if(NOT QUIP_WITH_CUDA)
  add_test(NAME cuda.gpu
    COMMAND ${CMAKE_COMMAND} -E echo "skipped: no CUDA kernels, because ${QUIP_CUDA_OBSTACLE}")
  set_tests_properties(cuda.gpu PROPERTIES SKIP_REGULAR_EXPRESSION "^skipped")
  return()
endif()

add_executable(quip_cuda_tests gpu_test.cpp registration_test.cpp)
quip_uses_torch(quip_cuda_tests)
set_source_files_properties(gpu_test.cpp registration_test.cpp PROPERTIES UNITY_GROUP gpu)
target_link_libraries(quip_cuda_tests PRIVATE quip quip::torch_cuda GTest::gtest_main)
add_test(NAME cuda.registration COMMAND quip_cuda_tests --gtest_filter=CudaRegistration.*)
add_test(NAME cuda.gpu COMMAND quip_cuda_tests --gtest_filter=Gpu.*)
set_tests_properties(cuda.gpu PROPERTIES SKIP_REGULAR_EXPRESSION "no usable GPU")

set_property(TARGET quip_cuda_kernels PROPERTY CUDA_COMPILER_LAUNCHER
  sh ${CMAKE_CURRENT_SOURCE_DIR}/keep_report.sh ${CMAKE_CUDA_COMPILER_LAUNCHER})
add_test(NAME cuda.resources
  COMMAND ${CMAKE_COMMAND} "-DOBJECTS=$<TARGET_OBJECTS:quip_cuda_kernels>"
    "-DARCHITECTURES=$<TARGET_PROPERTY:quip_cuda_kernels,CUDA_ARCHITECTURES>"
    -P ${CMAKE_CURRENT_SOURCE_DIR}/check_resources.cmake)
add_test(NAME cuda.instructions
  COMMAND ${QUIP_PYTHON} ${PROJECT_SOURCE_DIR}/bench/cuda/bounds.py $<TARGET_FILE:quip>)
set_tests_properties(cuda.instructions PROPERTIES SKIP_REGULAR_EXPRESSION "^skipped")
