// The kernels' own source, compiled for the shim.
// NOLINTBEGIN(bugprone-suspicious-include)
#include "kernels/cuda/linear.cu"
#include "kernels/cuda/look_up.cu"
#include "kernels/cuda/pack.cu"
#include "kernels/cuda/round.cu"
#include "kernels/cuda/trellis.cu"
// NOLINTEND(bugprone-suspicious-include)
