// The quip command's arguments.
#include <ATen/Parallel.h>
#include <quip/version.h>
#include <torch/version.h>

#include <CLI/CLI.hpp>
#include <algorithm>
#include <charconv>
#include <iostream>

#include "base/message.h"
#include "cli/commands.h"
#include "options/table.h"

namespace quip::cli {
namespace {

void add_overrides(CLI::App& command, Options& options) {
  const auto add = [&]<typename T>(std::string name, std::optional<T>& value, const char* help) {
    std::ranges::replace(name, '_', '-');
    const auto set = [&value](const T& given) { value = given; };
    command.add_option_function<T>("--" + name, set, help)->group("Overrides of the recipe");
  };
  for_each_override(options, add);
}

Options::LayerBits::value_type parse_layer_bits(const std::string& text) {
  const size_t equals = text.rfind('=');
  const char* end = text.data() + text.size();
  int64_t bits = 0;
  if (equals == std::string::npos || equals + 1 == text.size() ||
      std::from_chars(text.data() + equals + 1, end, bits).ptr != end) {
    throw CLI::ValidationError("--layer-bits", "must be PATTERN=BITS, got '" + text + "'");
  }
  return {text.substr(0, equals), bits};
}

CLI::App* add_quantize(CLI::App& app, QuantizeArguments& arguments) {
  CLI::App& command = *app.add_subcommand("quantize", "Quantize a model's linear layers");
  Options& options = arguments.options;
  command.add_option("MODEL", arguments.model, "A TorchScript file")->required();
  command
      .add_option(
          "-c,--calibration", arguments.calibration,
          "Sample inputs: torch.save of a list of tensors, tuples or dicts, or of one tensor")
      ->required();
  command.add_option("-o,--output", arguments.output, "The TorchScript file to write")->required();
  command
      .add_option("-b,--bits", options.bits(), "Bits a weight: 2, 3 or 4, or a budget such as 2.5")
      ->capture_default_str();
  command.add_option_function<int64_t>(
      "--size", [&options](int64_t bytes) { options.size(bytes); },
      "A budget in bytes for the quantized layers");
  command
      .add_option("--head-bits", options.head_bits(), "Bits a weight of the output head: 2, 3 or 4")
      ->capture_default_str();
  command.add_option("--recipe", options.recipe(), "default, paper or best")->capture_default_str();
  command.add_option("--skip", options.skip(), "Leave layers dense whose name matches; repeatable")
      ->type_name("PATTERN")
      ->allow_extra_args(false);
  const auto set_layer_bits = [&options](const std::vector<std::string>& entries) {
    for (const std::string& entry : entries)
      options.layer_bits().push_back(parse_layer_bits(entry));
  };
  command
      .add_option_function<std::vector<std::string>>("--layer-bits", set_layer_bits,
                                                     "Give layers their own width; repeatable")
      ->type_name("PATTERN=BITS")
      ->allow_extra_args(false);
  command.add_option("--seed", options.seed(), "Seeds the rotations and stochastic rounding")
      ->capture_default_str();
  command.add_option_function<std::string>(
      "--work-folder", [&options](const std::string& path) { options.work_folder(path); },
      "Keep finished layers here, and go on from them");
  command.add_option_function<int64_t>(
      "--activation-bytes", [&options](int64_t bytes) { options.activation_bytes(bytes); },
      "Move activations past this size to disk");
  command.add_option("--report", arguments.report, "Also write the report to this file, as JSON");
  command.add_flag("-q,--quiet", arguments.quiet, "Print neither progress nor the report");
  command.add_flag("--diagnostics", options.diagnostics(),
                   "Add each layer's proxy loss, incoherence and spectrum to the report");
  add_overrides(command, options);
  return &command;
}

CLI::App* add_inspect(CLI::App& app, InspectArguments& arguments) {
  CLI::App* command = app.add_subcommand("inspect", "List a model's quantized and dense weights");
  command->add_option("MODEL", arguments.model, "A TorchScript file")->required();
  command->add_flag("--json", arguments.json, "Print JSON instead of a table");
  return command;
}

CLI::App* add_bench(CLI::App& app, BenchArguments& arguments) {
  CLI::App* command =
      app.add_subcommand("bench", "Time QuIPLinear beside nn::Linear on this machine");
  command->option_defaults()->always_capture_default();
  command->add_option("--in", arguments.in_features, "Input features");
  command->add_option("--out", arguments.out_features, "Output features");
  command->add_option("--batch", arguments.batch, "Tokens in a call");
  command->add_option("-b,--bits", arguments.bits, "Bits a weight: 2, 3 or 4");
  return command;
}

int run(int argc, char** argv) {
  CLI::App app("Runs the linear layers of a TorchScript model at 2, 3 or 4 bits a weight.", "quip");
  app.footer("A TorchScript file is code: open only files that you trust.");
  app.set_version_flag("--version",
                       std::string("quip ") + version() + " (torch " TORCH_VERSION ")");
  app.require_subcommand(0, 1);

  QuantizeArguments quantize_arguments;
  InspectArguments inspect_arguments;
  BenchArguments bench_arguments;
  CLI::App* quantize = add_quantize(app, quantize_arguments);
  CLI::App* inspect = add_inspect(app, inspect_arguments);
  CLI::App* bench = add_bench(app, bench_arguments);
  for (CLI::App* command : {quantize, bench}) {
    command->add_option_function<int>("--threads", at::set_num_threads, "Default: torch's choice")
        ->check(CLI::Range(1, 1024));
  }
  CLI11_PARSE(app, argc, argv);

  if (quantize->parsed()) {
    run_quantize(quantize_arguments);
  } else if (inspect->parsed()) {
    run_inspect(inspect_arguments);
  } else if (bench->parsed()) {
    run_bench(bench_arguments);
  } else {
    std::cerr << app.help();
    return 2;
  }
  return 0;
}

}  // namespace
}  // namespace quip::cli

int main(int argc, char** argv) {
  try {
    return quip::cli::run(argc, argv);
  } catch (const std::exception& error) {
    const std::string message = quip::message_of(error);
    std::cerr << (message.starts_with("quip: ") ? "" : "quip: ") << message << '\n';
    return 1;
  }
}
