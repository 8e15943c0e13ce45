#include <quip/quantize.h>

#include <iostream>

#include "cli/commands.h"
#include "frontends/torchscript/files.h"

namespace quip::cli {

void run_inspect(const InspectArguments& arguments) {
  const Report report =
      inspect(torchscript::ModelFile::load(arguments.model, /*onto_cpu=*/true).module);
  if (arguments.json) {
    std::cout << report.to_json() << '\n';
  } else {
    std::cout << report;
  }
}

}  // namespace quip::cli
