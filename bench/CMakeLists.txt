set(BENCHMARK_ENABLE_TESTING OFF)
set(BENCHMARK_ENABLE_INSTALL OFF)
# The pattern matches the package of the shared library, whose name varies with the distribution.
quip_require(benchmark DEBIAN libbenchmark-dev "^libbenchmark[0-9]"
  GITHUB google/benchmark TAG v1.9.1)

set(layer_ring ${PROJECT_SOURCE_DIR}/csrc/cli/layer_ring.cpp)

add_subdirectory(cuda)

add_executable(quip_bench ${layer_ring})
quip_uses_torch(quip_bench)
quip_add_folders(quip_bench .)
set_target_properties(quip_bench PROPERTIES UNITY_BUILD_MODE BATCH UNITY_BUILD_BATCH_SIZE 0)
target_link_libraries(quip_bench PRIVATE quip benchmark::benchmark)

# ggml is an optional peer. The package llama-cpp-python installs it into site-packages.
execute_process(
  COMMAND ${QUIP_PYTHON} -c "import sysconfig; print(sysconfig.get_path('platlib'))"
  OUTPUT_VARIABLE site_packages OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
find_package(ggml CONFIG QUIET PATHS ${site_packages})
if(TARGET ggml::ggml-cpu)
  target_link_libraries(quip_bench PRIVATE ggml::ggml-cpu)
  target_compile_definitions(quip_bench PRIVATE QUIP_HAS_GGML)
endif()
