// Parses the quip command's arguments, and runs a subcommand.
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

template <typename T>
CLI::Option* add_flag(CLI::App& command, const std::string& flag, T& field) {
  return command.add_option(flag, field)->capture_default_str();
}

template <typename T>
CLI::Option* add_flag(CLI::App& command, const std::string& flag, std::optional<T>& field) {
  return command.add_option_function<T>(flag, [&field](const T& given) { field = given; });
}

CLI::Option* add_flag(CLI::App& command, const std::string& flag, bool& field) {
  return command.add_flag(flag, field);
}

CLI::Option* add_flag(CLI::App& command, const std::string& flag, std::vector<std::string>& field) {
  return command.add_option(flag, field)->type_name("PATTERN")->allow_extra_args(false);
}

CLI::Option* add_flag(CLI::App& command, const std::string& flag, Options::LayerBits& field) {
  const auto set = [&field](const std::vector<std::string>& entries) {
    for (const std::string& entry : entries) field.push_back(parse_layer_bits(entry));
  };
  CLI::Option* option = command.add_option_function<std::vector<std::string>>(flag, set);
  return option->type_name("PATTERN=BITS")->allow_extra_args(false);
}

CLI::App* add_quantize(CLI::App& app, QuantizeArguments& arguments) {
  CLI::App& command = *app.add_subcommand("quantize", "Quantize a model's linear layers");
  command.add_option("MODEL", arguments.model, "A TorchScript file")->required();
  command
      .add_option(
          "-c,--calibration", arguments.calibration,
          "Sample inputs: torch.save of a list of tensors, tuples or dicts, or of one tensor")
      ->required();
  command.add_option("--method", arguments.method, "The model's method that takes the batches")
      ->capture_default_str();
  command.add_option("-o,--output", arguments.output, "The TorchScript file to write")->required();
  command.add_option("--report", arguments.report, "Also write the report to this file, as JSON");
  command.add_flag("--overwrite", arguments.overwrite,
                   "Replace the output and the report, if they exist");
  command.add_flag("-q,--quiet", arguments.quiet, "Print neither progress nor the report");
  for_each_option(arguments.options, [&](const OptionRow& row, auto& field) {
    std::string flag = std::string("--") + row.name;
    std::ranges::replace(flag, '_', '-');
    if (row.short_flag != nullptr) flag += std::string(",") + row.short_flag;
    CLI::Option* option = add_flag(command, flag, field)->description(row.help);
    if (row.scope == Scope::kLayer) option->group("Overrides of the recipe");
  });
  return &command;
}

CLI::App* add_inspect(CLI::App& app, InspectArguments& arguments) {
  CLI::App* command = app.add_subcommand("inspect", "List a model's quantized and dense weights");
  command
      ->add_option("MODEL", arguments.model,
                   "A TorchScript file, a checkpoint, a folder or a report")
      ->required();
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
  command->add_option("-b,--bits", arguments.bits, "Bits a weight: 2, 3, 4, 6 or 8");
  return command;
}

int run(int argc, char** argv) {
  CLI::App app("Runs the linear layers of a TorchScript model at 2 to 8 bits a weight.", "quip");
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
  CLI::App* doctor =
      app.add_subcommand("doctor", "Describe the build and the machine, and test the kernels");
  for (CLI::App* command : {quantize, bench, doctor}) {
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
  } else if (doctor->parsed()) {
    run_doctor();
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
    std::cerr << "quip: " << (quip::is_lack_of_memory(error) ? "there is not enough memory: " : "")
              << quip::printable(quip::without_prefix(quip::message_of(error)),
                                 /*keeps_lines=*/true)
              << '\n';
    return 1;
  }
}
