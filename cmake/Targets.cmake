# How the targets that include torch's headers are compiled. Parsing those takes far longer than
# compiling a file of ours, so they are precompiled once, and a folder's files are compiled together.

# A precompiled header serves only files that are compiled as it was.
function(quip_set_torch_flags target)
  # Time at run time goes into ATen and the kernels, so this code is optimized only lightly.
  target_compile_options(${target} PRIVATE
    -fPIC -fvisibility-inlines-hidden $<$<CONFIG:Release>:-O1>)
  # Without OpenMP, at::parallel_for compiles to a serial loop.
  target_compile_options(${target} PRIVATE ${QUIP_OPENMP_COMPILE})
  target_link_options(${target} PRIVATE ${QUIP_OPENMP_LINK})
endfunction()

file(CONFIGURE OUTPUT empty.cpp CONTENT "")
add_library(quip_torch_headers OBJECT ${PROJECT_BINARY_DIR}/empty.cpp)
quip_set_torch_flags(quip_torch_headers)
target_link_libraries(quip_torch_headers PRIVATE quip::torch)
target_precompile_headers(quip_torch_headers PRIVATE <ATen/ATen.h> <torch/library.h>
  <torch/csrc/jit/api/module.h> <torch/nn/modules/linear.h>)
set_target_properties(quip_torch_headers PROPERTIES EXPORT_COMPILE_COMMANDS OFF)

function(quip_uses_torch target)
  quip_set_torch_flags(${target})
  target_include_directories(${target} PRIVATE ${PROJECT_SOURCE_DIR} ${PROJECT_SOURCE_DIR}/csrc)
  target_precompile_headers(${target} REUSE_FROM quip_torch_headers)
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
endfunction()

# Adds the files of some folders to a target, as one group.
function(quip_add_folders target)
  list(TRANSFORM ARGN APPEND /*.cpp OUTPUT_VARIABLE patterns)
  file(GLOB sources CONFIGURE_DEPENDS ${patterns})
  string(MAKE_C_IDENTIFIER "${ARGN}" group)
  target_sources(${target} PRIVATE ${sources})
  set_source_files_properties(${sources} PROPERTIES UNITY_GROUP ${group})
endfunction()
