# The C++ libraries. None has to be installed by hand: one that is missing is unpacked into the
# build folder from the distribution's packages if that is Debian or Ubuntu, or else cloned.
include(FetchContent)
find_program(QUIP_APT apt-get)

# MODULE is for a package that has no CMake files of its own, and that CMake's module finds.
macro(quip_require package)
  cmake_parse_arguments(source MODULE "GITHUB;TAG" DEBIAN ${ARGN})
  set(unpacked ${PROJECT_BINARY_DIR}/_deps/debian)
  set(search CONFIG PATHS ${unpacked}/usr)
  if(source_MODULE)
    set(search MODULE)
    list(APPEND ${package}_ROOT ${unpacked}/usr)
  endif()
  find_package(${package} QUIET GLOBAL ${search})
  if(NOT ${package}_FOUND AND QUIP_APT AND NOT CMAKE_CROSSCOMPILING)
    message(STATUS "quip: unpacking ${source_DEBIAN} into ${unpacked}")
    execute_process(
      COMMAND sh ${PROJECT_SOURCE_DIR}/cmake/unpack_debian.sh ${unpacked} ${source_DEBIAN})
    find_package(${package} QUIET GLOBAL ${search})
  endif()
  if(NOT ${package}_FOUND)
    FetchContent_Declare(${package} GIT_REPOSITORY https://github.com/${source_GITHUB}.git
      GIT_TAG ${source_TAG} GIT_SHALLOW TRUE)
    FetchContent_MakeAvailable(${package})
  endif()
endmacro()

if(NOT APPLE)
  find_package(OpenMP REQUIRED COMPONENTS CXX)
  # The flag links the runtime by name, so that the copy in torch's folder is the one loaded.
  set(QUIP_OPENMP_COMPILE ${OpenMP_CXX_FLAGS})
  set(QUIP_OPENMP_LINK ${OpenMP_CXX_FLAGS})
elseif(EXISTS "${QUIP_TORCH_ROOT}/lib/libomp.dylib" AND EXISTS "${QUIP_TORCH_ROOT}/include/omp.h")
  # Apple's compiler has no runtime, and a second one beside torch's ends the process.
  set(QUIP_OPENMP_COMPILE "SHELL:-Xpreprocessor -fopenmp")
  set(QUIP_OPENMP_LINK "${QUIP_TORCH_ROOT}/lib/libomp.dylib")
else()
  message(STATUS "quip: this torch brings no OpenMP, so the kernels may run on one thread")
endif()
find_package(Threads REQUIRED)
quip_require(nlohmann_json DEBIAN nlohmann-json3-dev GITHUB nlohmann/json TAG v3.11.3)
quip_require(CLI11 DEBIAN libcli11-dev GITHUB CLIUtils/CLI11 TAG v2.4.2)
set(SKIP_INSTALL_ALL ON)  # For a cloned zlib.
quip_require(ZLIB MODULE DEBIAN zlib1g-dev zlib1g GITHUB madler/zlib TAG v1.3.1)
if(NOT TARGET ZLIB::ZLIB)
  set_target_properties(zlibstatic PROPERTIES POSITION_INDEPENDENT_CODE ON)
  add_library(ZLIB::ZLIB ALIAS zlibstatic)
endif()

if(QUIP_BUILD_TESTS)
  set(INSTALL_GTEST OFF)
  quip_require(GTest DEBIAN libgtest-dev libgmock-dev GITHUB google/googletest TAG v1.15.2)
endif()
