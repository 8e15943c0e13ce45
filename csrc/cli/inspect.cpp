#include <quip/quantize.h>

#include <filesystem>
#include <fstream>
#include <iostream>
#include <iterator>
#include <set>

#include "cli/commands.h"
#include "format/json_text.h"
#include "format/shards.h"
#include "frontends/torchscript/files.h"
#include "model/sites/report_rows.h"

namespace quip::cli {
namespace {

Report report_of(const format::Tensors& tensors) {
  return {.layers = model::stored_rows(tensors), .notes = {}};
}

/// A work folder has a file for each layer, and those are listed under their files' names.
Report inspect_work_folder(const std::filesystem::path& folder) {
  Report report;
  for (const std::filesystem::path& file :
       std::set<std::filesystem::path>(std::filesystem::directory_iterator(folder), {})) {
    if (file.extension() != ".safetensors") continue;
    format::Tensors named;
    for (const auto& [name, tensor] : format::read_tensors(file)) {
      named[file.stem().string() + "." + name] = tensor;
    }
    std::ranges::move(model::stored_rows(named), std::back_inserter(report.layers));
  }
  return report;
}

/// The rows and the notes of a report that was saved as JSON.
Report read_report(const std::string& path) {
  std::ifstream file(path, std::ios::binary);
  const nlohmann::json saved = format::parse_untrusted({std::istreambuf_iterator<char>(file), {}});
  try {
    Report report{.layers = {}, .notes = saved.at("notes").get<std::vector<std::string>>()};
    for (const nlohmann::json& fields : saved.at("layers")) {
      LayerReport& row = report.layers.emplace_back();
      fields.at("name").get_to(row.name);
      fields.at("out_features").get_to(row.out_features);
      fields.at("in_features").get_to(row.in_features);
      fields.at("bytes").get_to(row.bytes);
      if (!fields.at("bits").is_null()) fields.at("bits").get_to(row.bits);
      if (!fields.at("error").is_null()) row.error = fields.at("error").get<double>();
      if (!row.quantized()) fields.at("dense_reason").get_to(row.dense_reason);
      row.codebook = fields.value("codebook", "");
      for (const nlohmann::json& band : fields.value("bands", nlohmann::json::array())) {
        row.bands.push_back({band.at("rows").get<int64_t>(), band.at("bits").get<int64_t>()});
      }
    }
    return report;
  } catch (const nlohmann::json::exception&) {
    TORCH_CHECK_VALUE(false, "quip: a JSON file must be a report or an index of shards, got '",
                      path, "', which is neither or cannot be read");
  }
}

Report inspect_path(const std::string& path) {
  std::error_code ignored;
  if (std::filesystem::exists(path + "/options.safetensors", ignored))
    return inspect_work_folder(path);
  if (path.ends_with(".json") && !path.ends_with(".index.json")) return read_report(path);
  if (std::filesystem::is_directory(path, ignored) || path.ends_with(".json") ||
      torchscript::kind_of_file(path) == torchscript::FileKind::kSafetensors) {
    return report_of(format::read_checkpoint(path));
  }
  return inspect(torchscript::ModelFile::load(path, /*onto_cpu=*/true).module);
}

}  // namespace

void run_inspect(const InspectArguments& arguments) {
  const Report report = inspect_path(arguments.model);
  if (arguments.json) {
    std::cout << report.to_json() << '\n';
  } else {
    std::cout << report;
  }
}

}  // namespace quip::cli
