#include <quip/quantize.h>
#include <unistd.h>

#include <cstdlib>
#include <filesystem>
#include <iostream>
#include <optional>

#include "base/message.h"
#include "cli/commands.h"
#include "format/output_file.h"
#include "frontends/torchscript/draft.h"
#include "frontends/torchscript/files.h"
#include "frontends/torchscript/front_end.h"
#include "frontends/torchscript/saved_batches.h"
#include "model/sites/report_rows.h"

namespace quip::cli {
namespace {

namespace fs = std::filesystem;

/// The type of the model's first weight.
at::ScalarType weight_type(const torch::jit::Module& module) {
  for (const auto& [name, tensor] : torchscript::Draft(module).tensors()) {
    if (model::is_weight(tensor)) return tensor.scalar_type();
  }
  return at::kFloat;
}

/// Casts the batches' float64 tensors in place. Returns whether there were any.
bool narrow_doubles(const std::vector<c10::IValue>& batches, at::ScalarType type) {
  bool found = false;
  for (const c10::IValue& batch : batches) {
    batch.visit([&](const c10::IValue& value) {
      if (value.isTensor() && value.toTensor().scalar_type() == at::kDouble) {
        value.toTensor().set_data(value.toTensor().detach().to(type));
        found = true;
      }
      return false;
    });
  }
  return found;
}

/// NumPy makes float64 unasked, but a model may also need it, so it is cast only after a failure.
Report quantize_saved(torch::jit::Module& module, const std::vector<c10::IValue>& batches,
                      const QuantizeArguments& arguments) {
  std::vector<torchscript::MethodCall> calls;
  calls.reserve(batches.size());
  for (const c10::IValue& batch : batches) calls.push_back({arguments.method, batch});
  try {
    return torchscript::quantize_calls(module, calls, arguments.options);
  } catch (const torchscript::BatchFailure& failure) {
    const at::ScalarType type = weight_type(module);
    if (is_lack_of_memory(failure) || type == at::kDouble || !narrow_doubles(batches, type)) throw;
  }
  Report report = torchscript::quantize_calls(module, calls, arguments.options);
  report.notes.emplace_back("The batches' float64 tensors were cast to the type of the weights.");
  return report;
}

/// Writes a finished model to a new folder in the first place that takes it, and says where.
std::string rescue(const std::string& bytes, const fs::path& name) {
  std::error_code ignored;
  for (const fs::path& place : {fs::temp_directory_path(ignored), fs::current_path(ignored)}) {
    std::string folder = place / "quip-XXXXXX";
    if (mkdtemp(folder.data()) == nullptr) continue;
    try {
      format::OutputFile file("the spare file", folder / name, {});
      file.stage({bytes});
      file.commit();
      return "the finished model is in '" + (folder / name).string() + "' instead";
    } catch (const std::exception&) {
      fs::remove(folder, ignored);
    }
  }
  return "nor did the temporary or the current folder take it; with --work-folder, a second run "
         "reuses the finished layers";
}

}  // namespace

void run_quantize(QuantizeArguments arguments) {
  arguments.options.progress(arguments.quiet ? nullptr : progress_bar(/*log=*/true)).validate();
  format::OutputFile output("--output", arguments.output, {arguments.model, arguments.calibration},
                            arguments.overwrite);
  std::optional<format::OutputFile> report_file;
  if (!arguments.report.empty()) {
    report_file.emplace("--report", arguments.report,
                        std::vector{arguments.model, arguments.calibration, arguments.output},
                        arguments.overwrite);
  }
  const std::vector<c10::IValue> batches = torchscript::load_batches(arguments.calibration);
  torchscript::ModelFile model = torchscript::ModelFile::load(arguments.model, /*onto_cpu=*/false);

  const Report report = quantize_saved(model.module, batches, arguments);

  const std::string bytes = model.serialize();
  try {
    output.stage({bytes});
    output.commit();
  } catch (const std::exception& error) {
    TORCH_CHECK(false, message_of(error), "; ",
                rescue(bytes, fs::path(arguments.output).filename()));
  }
  if (!arguments.quiet) {
    std::cout << report << "wrote " << arguments.output << ", " << bytes.size() << " bytes\n";
  }
  // Last, so that a failure here costs only the report.
  if (report_file) {
    report_file->stage({report.to_json(), "\n"});
    report_file->commit();
  }
}

}  // namespace quip::cli
