if(NOT QUIP_WITH_CUDA)
  return()
endif()

add_library(quip_cuda_read OBJECT read.cu)
quip_compiles_cuda(quip_cuda_read)

add_executable(quip_cuda_bench cuda_bench.cpp ../harness.cpp ${layer_ring})
quip_uses_torch(quip_cuda_bench)
target_link_libraries(quip_cuda_bench PRIVATE
  quip quip_cuda_read quip::torch_cuda benchmark::benchmark)
