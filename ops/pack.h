// What the devices' registrations of quip::pack and quip::_decode share.
#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>

namespace quip::ops {

/// Each checks its operator's arguments and allocates its result, which makes it the Meta kernel.
at::Tensor empty_packed(const at::Tensor& codes, int64_t bits);
at::Tensor empty_unpacked(const at::Tensor& packed, int64_t rows, int64_t columns);

}  // namespace quip::ops
