// torch.jit.fork. A layer inside a fork can be neither probed nor edited, so a draft runs each
// fork's work in its place.
#pragma once

#include "frontends/torchscript/draft.h"

namespace quip::torchscript {

/// A future that is not simply waited for, such as one in a list, is left as a fork that only
/// returns the finished value. Returns whether there was a fork.
bool inline_forks(Graph& graph);

/// Turns those that are left into futures that are ready. After waiting for any other, the
/// interpreter would go on on another thread, which has no probe. The graph cannot be saved then.
void complete_forks(Graph& graph);

}  // namespace quip::torchscript
