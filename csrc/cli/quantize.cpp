#include <quip/ops.h>
#include <quip/quantize.h>

#include <iostream>
#include <optional>

#include "cli/commands.h"
#include "format/output_file.h"
#include "frontends/torchscript/files.h"

namespace quip::cli {

void run_quantize(QuantizeArguments arguments) {
  arguments.options.progress(arguments.quiet ? nullptr : progress_bar(/*log=*/true)).validate();
  format::OutputFile output("--output", arguments.output, {arguments.model, arguments.calibration});
  std::optional<format::OutputFile> report_file;
  if (!arguments.report.empty()) {
    report_file.emplace("--report", arguments.report,
                        std::vector{arguments.model, arguments.calibration, arguments.output});
  }
  const std::vector<c10::IValue> batches = torchscript::load_batches(arguments.calibration);
  torchscript::ModelFile model = torchscript::ModelFile::load(arguments.model, /*onto_cpu=*/false);

  const Report report = quantize(model.module, batches, arguments.options);

  const std::string bytes = model.serialize();
  output.stage({bytes});
  if (report_file) report_file->stage({report.to_json(), "\n"});
  output.commit();
  if (report_file) report_file->commit();
  if (!arguments.quiet) {
    std::cout << report << "wrote " << arguments.output << ", " << bytes.size() << " bytes\n";
  }
}

}  // namespace quip::cli
