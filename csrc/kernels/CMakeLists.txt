# The torch-free kernels.
add_library(quip_kernels OBJECT pack.cpp cpu/backward.cpp cpu/call.cpp cpu/convolution.cpp cpu/cpu.cpp
  cpu/dense.cpp cpu/gather.cpp cpu/kv_cache.cpp cpu/linear.cpp cpu/look_up.cpp cpu/one_token.cpp
  cpu/isa/portable.cpp)
target_include_directories(quip_kernels PUBLIC ${CMAKE_CURRENT_SOURCE_DIR}/..)
target_compile_features(quip_kernels PUBLIC cxx_std_20)
set_target_properties(quip_kernels PROPERTIES POSITION_INDEPENDENT_CODE ON)

# Rounding must give the same codes on every CPU, so the compiler may neither fuse nor reorder.
# No vector crosses a file's boundary, so notes on how the ABI passes them do not apply.
target_compile_options(quip_kernels PRIVATE -fno-fast-math -ffp-contract=off -Wno-psabi)

# This pass of GCC's reorders the products' loops so that their sums are copied at every step.
target_compile_options(quip_kernels PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fno-tree-ter>)

# Only an instruction set's own file gets its flags; cpu/cpu.cpp chooses between them at run time.
function(quip_add_isa name)
  target_sources(quip_kernels PRIVATE cpu/isa/${name}.cpp)
  set_source_files_properties(cpu/isa/${name}.cpp PROPERTIES COMPILE_OPTIONS "${ARGN}")
endfunction()

if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$")
  set(avx2 -mavx2 -mfma -mf16c)
  set(avx512 ${avx2} -mavx512f -mavx512bw -mavx512dq -mavx512vl)
  quip_add_isa(avx2 ${avx2})
  quip_add_isa(avx_vnni ${avx2} -mavxvnni)
  quip_add_isa(avx512 ${avx512})
  quip_add_isa(avx512_vnni ${avx512} -mavx512vnni)
  quip_add_isa(avx512_bf16 ${avx512} -mavx512bf16)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "^(aarch64|arm64)$")
  quip_add_isa(neon -march=armv8.2-a+dotprod)
  quip_add_isa(neon_i8mm -march=armv8.2-a+dotprod+i8mm)
endif()
