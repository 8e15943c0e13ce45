#pragma once

#if defined(_OPENMP) && !defined(__clang__)
#include <omp.h>
#endif

namespace quip {

/// Ends the team of threads that GNU OpenMP keeps for the calling one. Its next parallel region
/// starts another.
inline void release_thread_team() {
#if defined(_OPENMP) && !defined(__clang__)
  omp_pause_resource_all(omp_pause_soft);
#endif
}

}  // namespace quip
