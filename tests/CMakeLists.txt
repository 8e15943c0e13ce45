add_subdirectory(kernels)
add_subdirectory(ops/cuda)

add_executable(quip_tests)
quip_uses_torch(quip_tests)
quip_add_folders(quip_tests options rounding ops)
quip_add_folders(quip_tests nn model model/sites model/survey model/job model/calibration model/tuning frontends/nn
  frontends/torchscript)
quip_add_folders(quip_tests format fuzz)
target_link_libraries(quip_tests PRIVATE
  quip nlohmann_json::nlohmann_json GTest::gmock GTest::gtest_main)
# The quickest level to compile that can use the precompiled header.
target_compile_options(quip_tests PRIVATE $<$<CONFIG:Release>:-Og>)
add_test(NAME library COMMAND quip_tests --gtest_brief=1)

# Tests run side by side, so OpenMP's idle threads must sleep: spinning slows both tenfold.
set(environment OMP_WAIT_POLICY=passive QUIP_BUILD=${PROJECT_BINARY_DIR}
  QUIP_LIBRARY=$<TARGET_FILE:quip> PYTHONPATH=${PROJECT_SOURCE_DIR}/python)
set_tests_properties(library PROPERTIES ENVIRONMENT "${environment}" COST 40)

# `seconds` is a rough time, by which ctest starts the longest first.
function(quip_add_pytest name path seconds)
  add_test(NAME ${name} COMMAND ${QUIP_PYTHON} -m pytest -q -rs ${CMAKE_CURRENT_SOURCE_DIR}/${path})
  set_tests_properties(${name} PROPERTIES ENVIRONMENT "${environment}" COST ${seconds})
endfunction()

quip_add_pytest(command cli 50)
quip_add_pytest(torchscript frontends/torchscript 60)
quip_add_pytest(format format 10)
quip_add_pytest(options options 5)
quip_add_pytest(layout test_layout.py 1)
quip_add_pytest(package package/test_install.py 40)
quip_add_pytest(examples examples/test_short_examples.py 10)
# These are worth running on each version of torch.
set_tests_properties(library command torchscript format options package examples
  PROPERTIES LABELS torch)

if(QUIP_TORCH_VERSION VERSION_GREATER_EQUAL 2)
  add_library(quip_fake_device MODULE device/fake_device.cpp)
  quip_uses_torch(quip_fake_device)
  target_link_libraries(quip_fake_device PRIVATE quip::torch)

  quip_add_pytest(python python 200)
  quip_add_pytest(generation generation 500)
  quip_add_pytest(device device 60)
  if(TARGET quip_shim_operators)
    quip_add_pytest(cuda.models gpu 100)
    quip_add_pytest(cuda.kit package/test_gpu_kit.py 20)
  endif()
  quip_add_pytest(released released 15)
  quip_add_pytest(eager frontends/python 10)
  quip_add_pytest(wheel package/test_wheel.py 40)
  quip_add_pytest(benchmark bench 5)
  quip_add_pytest(demo examples/test_gpt2.py 45)
endif()
