#include "frontends/torchscript/old_unpickler.h"

#include <c10/util/Exception.h>

#include <set>
#include <string_view>
#include <vector>

namespace quip::torchscript {
namespace {

/// The offset of the opcode after the one at `offset`, in protocol 2.
size_t next_opcode(const std::string& pickle, size_t offset) {
  const char opcode = pickle[offset];
  const auto is_any = [&](std::string_view opcodes) {
    return opcodes.find(opcode) != opcodes.npos;
  };
  const auto past_counted = [&](size_t count_bytes) {
    size_t count = 0;
    for (size_t i = count_bytes; i > 0; --i)
      count = count * 256 + static_cast<uint8_t>(pickle.at(offset + i));
    return offset + 1 + count_bytes + count;
  };
  if (opcode == 'X') return past_counted(4);
  if (opcode == '\x8a') return past_counted(1);
  if (opcode == 'c')
    return std::min(pickle.find('\n', pickle.find('\n', offset) + 1), pickle.size()) + 1;
  if (is_any("Khq\x80")) return offset + 2;
  if (is_any("Jjr")) return offset + 5;
  if (opcode == 'M') return offset + 3;
  return offset + (opcode == 'G' ? 9 : 1);
}

}  // namespace

// The plural of each needs a MARK before the operands.
std::string with_plural_opcodes(std::string pickle) {
  std::vector<size_t> starts;  // Where the code for each object on the stack begins.
  std::vector<size_t> marks;   // Places on that stack.
  std::multiset<size_t> new_marks;
  const auto drop = [&](size_t count) {
    TORCH_CHECK(count <= starts.size(), "the pickle is damaged");
    starts.resize(starts.size() - count);
  };
  for (size_t offset = 0; offset < pickle.size(); offset = next_opcode(pickle, offset)) {
    char& opcode = pickle[offset];
    const auto is_any = [&](std::string_view opcodes) {
      return opcodes.find(opcode) != opcodes.npos;
    };
    if (is_any("as")) {
      const size_t operands = opcode == 'a' ? 1 : 2;
      new_marks.insert(starts.at(starts.size() - operands));
      drop(operands);
      opcode = opcode == 'a' ? 'e' : 'u';
    } else if (is_any("eut")) {
      // A tuple takes the place of its mark.
      drop(starts.size() - marks.at(marks.size() - 1) - (opcode == 't' ? 1 : 0));
      marks.pop_back();
    } else if (is_any("Rb\x81\x86\x87")) {
      drop(opcode == '\x87' ? 2 : 1);
    } else if (!is_any("Qqr.\x80\x85")) {
      if (opcode == '(') marks.push_back(starts.size());
      starts.push_back(offset);
    }
  }
  std::string result;
  for (size_t offset = 0; offset < pickle.size(); ++offset) {
    result.append(new_marks.count(offset), '(').push_back(pickle[offset]);
  }
  return result;
}

}  // namespace quip::torchscript
