# Adds the CUDA kernels to `quip` and sets QUIP_WITH_CUDA, or says why not in QUIP_CUDA_OBSTACLE.
set(QUIP_CUDA AUTO CACHE STRING
  "AUTO: for this machine's GPUs, if it has any. ON: for every supported architecture. OFF")
set_property(CACHE QUIP_CUDA PROPERTY STRINGS AUTO ON OFF)
set(QUIP_CUDA_ARCHITECTURES "" CACHE STRING "Replaces the architectures that QUIP_CUDA chooses")

# Sets `result` to the compute capabilities of this machine's GPUs, such as 86.
function(quip_find_gpus result)
  execute_process(COMMAND nvidia-smi --query-gpu=compute_cap --format=csv,noheader
    OUTPUT_VARIABLE output RESULT_VARIABLE status ERROR_QUIET TIMEOUT 30)
  set(gpus "")
  if(status EQUAL 0)
    string(REGEX MATCHALL "[0-9]+\\.[0-9]" gpus "${output}")
    string(REPLACE "." "" gpus "${gpus}")
    list(REMOVE_DUPLICATES gpus)
  endif()
  set(${result} "${gpus}" PARENT_SCOPE)
endfunction()

# Sets `result` to machine code for each GPU that nvcc knows, and to PTX for each that is newer.
function(quip_architectures_for gpus result)
  execute_process(COMMAND ${CUDAToolkit_NVCC_EXECUTABLE} --list-gpu-code OUTPUT_VARIABLE output)
  string(REGEX MATCHALL "[0-9]+" known "${output}")
  set(architectures "")
  foreach(gpu IN LISTS gpus)
    if(gpu GREATER_EQUAL 75 AND gpu IN_LIST known)
      list(APPEND architectures ${gpu}-real)
    elseif(gpu GREATER 80)
      list(APPEND architectures 80-virtual)
    endif()
  endforeach()
  list(REMOVE_DUPLICATES architectures)
  set(${result} "${architectures}" PARENT_SCOPE)
endfunction()

macro(quip_give_up reason)
  if(QUIP_CUDA STREQUAL "ON")
    message(FATAL_ERROR "quip: QUIP_CUDA is ON, but ${reason}")
  endif()
  set(QUIP_CUDA_OBSTACLE "${reason}")
  message(STATUS "quip: no CUDA kernels, because ${reason}")
endmacro()

# The cheap questions come first, so that a machine without a GPU never looks for a toolkit.
set(QUIP_WITH_CUDA OFF)
if(NOT QUIP_CUDA MATCHES "^(AUTO|ON|OFF)$")
  message(FATAL_ERROR "quip: QUIP_CUDA must be AUTO, ON or OFF, got '${QUIP_CUDA}'")
elseif(QUIP_CUDA STREQUAL "OFF")
  quip_give_up("QUIP_CUDA is OFF")
  return()
elseif(NOT EXISTS "${QUIP_TORCH_ROOT}/lib/libtorch_cuda.so")
  quip_give_up("the torch in ${QUIP_TORCH_ROOT} was built without CUDA")
  return()
elseif(QUIP_CUDA STREQUAL "AUTO")
  quip_find_gpus(quip_gpus)
  if(NOT quip_gpus)
    quip_give_up("nvidia-smi shows no GPU")
    return()
  endif()
endif()

find_package(CUDAToolkit 12 QUIET)
if(NOT CUDAToolkit_FOUND OR NOT CUDAToolkit_NVCC_EXECUTABLE)
  quip_give_up("there is no CUDA toolkit of version 12 or later (set CUDAToolkit_ROOT)")
  return()
endif()

# A driver that runs torch's kernels runs those of any toolkit of the same major version.
file(STRINGS "${QUIP_TORCH_ROOT}/lib/libc10_cuda.so" quip_runtime
  REGEX "^libcudart\\.so\\.[0-9]+$" LIMIT_COUNT 1)
string(REGEX MATCH "[0-9]+" quip_runtime "${quip_runtime}")
if(quip_runtime AND NOT quip_runtime EQUAL CUDAToolkit_VERSION_MAJOR)
  quip_give_up("torch uses CUDA ${quip_runtime} and the toolkit is ${CUDAToolkit_VERSION}")
  return()
endif()

if(QUIP_CUDA_ARCHITECTURES)
  set(quip_architectures ${QUIP_CUDA_ARCHITECTURES})
elseif(QUIP_CUDA STREQUAL "ON")
  set(quip_architectures 75-real 80-real 86-real 89-real 90-real 100-real 120)
else()
  quip_architectures_for("${quip_gpus}" quip_architectures)
  if(NOT quip_architectures)
    quip_give_up("the kernels need compute capability 7.5 or later")
    return()
  endif()
endif()

# Only the variant for Hopper alone has wgmma.
list(TRANSFORM quip_architectures REPLACE "^90-real$" 90a-real)

set(QUIP_WITH_CUDA ON)
message(STATUS "quip: CUDA ${CUDAToolkit_VERSION} kernels for ${quip_architectures}")
if(NOT CMAKE_CUDA_COMPILER)
  set(CMAKE_CUDA_COMPILER ${CUDAToolkit_NVCC_EXECUTABLE})
endif()
enable_language(CUDA)

function(quip_compiles_cuda target)
  target_include_directories(${target} PRIVATE ${PROJECT_SOURCE_DIR} ${PROJECT_SOURCE_DIR}/csrc)
  target_compile_features(${target} PRIVATE cxx_std_20)
  target_link_libraries(${target} PRIVATE CUDA::cudart_static)
  # By hand, because CMake before 3.25.2 does not know nvcc's flag.
  target_compile_options(${target} PRIVATE $<$<COMPILE_LANGUAGE:CUDA>:-std=c++20>)
  set_target_properties(${target} PROPERTIES
    CUDA_ARCHITECTURES "${quip_architectures}" POSITION_INDEPENDENT_CODE ON)
endfunction()

set(quip_cuda_dir ${PROJECT_SOURCE_DIR}/csrc/kernels/cuda)
file(GLOB quip_cuda_sources CONFIGURE_DEPENDS ${quip_cuda_dir}/*.cpp ${quip_cuda_dir}/*.cu)
add_library(quip_cuda_kernels OBJECT ${quip_cuda_sources})
quip_compiles_cuda(quip_cuda_kernels)

# Torch's CUDA side. The static runtime opens the driver only when first used, and keeps the
# toolkit's folder out of the run path, where its libraries would hide torch's own.
add_library(quip::torch_cuda INTERFACE IMPORTED)
target_link_libraries(quip::torch_cuda INTERFACE CUDA::cudart_static
  "${QUIP_TORCH_ROOT}/lib/libc10_cuda.so")
# ATen's CUDA kernels are reached only through the dispatcher, so --as-needed would drop them.
target_link_libraries(quip::torch_cuda INTERFACE
  "-Wl,--push-state,--no-as-needed,${QUIP_TORCH_ROOT}/lib/libtorch_cuda.so,--pop-state")

quip_add_folders(quip ops/cuda)
# Torch's version does not say whether it shows its cuBLAS workspaces, so its header is asked.
set(quip_context_header "${QUIP_TORCH_ROOT}/include/ATen/cuda/CUDAContextLight.h")
if(EXISTS "${quip_context_header}")
  file(STRINGS "${quip_context_header}" quip_workspace_maps
    REGEX "WorkspaceMapWithMutex& cublaslt_handle_stream_to_workspace")
endif()
list(LENGTH quip_workspace_maps quip_workspace_maps)
target_compile_definitions(quip PRIVATE QUIP_HAS_WORKSPACE_MAPS=$<BOOL:${quip_workspace_maps}>)
target_link_libraries(quip PRIVATE quip_cuda_kernels quip::torch_cuda)
