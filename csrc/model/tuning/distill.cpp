#include "model/tuning/distill.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>

#include <algorithm>
#include <chrono>

#include "base/heap.h"
#include "model/tuning/student_model.h"

namespace quip::model::tuning {
namespace {

/// How many times the held-out batches judge the model during tuning.
constexpr int kChecks = 8;
/// A work folder gets the progress at each of those, and at least so often.
constexpr double kSecondsBetweenSaves = 120;
/// Adam's learning rate, relative to the size of what it moves. It falls linearly to zero. At four
/// times this, the noise of a batch outweighs what it teaches.
constexpr double kFirstRate = 1e-3;
/// The share of the tuning after which codes may move.
constexpr double kCodesFrom = 0.5;

/// Measures tuning against its limits in steps and seconds.
class TuningClock {
 public:
  TuningClock(const TuningPlan& limits, double spent) : limits_(limits), spent_(spent) {}

  /// From 0 to 1, by whichever limit is nearer.
  double share_used(int64_t steps) const {
    const auto share = [](auto part, const auto& limit) {
      if (!limit) return 0.0;
      return part < *limit ? static_cast<double>(part) / static_cast<double>(*limit) : 1.0;
    };
    return std::max(share(steps, limits_.steps), share(seconds(), limits_.seconds));
  }
  double seconds() const {
    return spent_ + std::chrono::duration<double>(Clock::now() - start_).count();
  }

 private:
  using Clock = std::chrono::steady_clock;
  TuningPlan limits_;
  double spent_;  // before the job was stopped
  Clock::time_point start_ = Clock::now();
};

/// A tuning as a work folder keeps it.
class SavedTuning {
 public:
  /// Moved codes are not kept, and other limits or `marks` would have led to other steps.
  SavedTuning(const WorkFolder* folder, const TuningPlan& limits, const std::vector<double>& marks)
      : folder_(limits.moves_codes ? nullptr : folder),
        job_(at::cat(
            {doubles({static_cast<double>(limits.steps.value_or(-1)), limits.seconds.value_or(-1)}),
             doubles(marks)})) {}

  /// Gives the student its best adjustments, calls `at_best`, and then gives it its latest.
  void resume(Student& student, Tuning& tuning, const std::function<void()>& at_best) const {
    const auto found = folder_ != nullptr ? folder_->read_tensors(kKey) : std::nullopt;
    if (!found || !found->at("job").equal(job_)) return;
    const at::Tensor progress = found->at("progress");
    tuning.steps = progress[0].item<int64_t>();
    tuning.kept_step = progress[1].item<int64_t>();
    tuning.seconds = progress[2].item<double>();
    format::Tensors best = *found;
    best["adjustments"] = found->at("best");
    student.recall(best);
    at_best();
    student.recall(*found);
  }

  void save(const Student& student, const at::Tensor& best, const Tuning& tuning) const {
    if (folder_ == nullptr) return;
    format::Tensors all = student.memory();
    all["job"] = job_;
    all["best"] = best;
    all["progress"] = doubles(
        {static_cast<double>(tuning.steps), static_cast<double>(tuning.kept_step), tuning.seconds});
    folder_->write_tensors(kKey, all);
  }

 private:
  static constexpr const char* kKey = "tuning";

  const WorkFolder* folder_;
  at::Tensor job_;
};

/// Numbers that change with the loss, or with the batches that serve only the tuning. The folder
/// itself checks the rest.
std::vector<double> marks_of(const Model& model, Objective& objective, int64_t batches,
                             double loss_before) {
  std::vector<double> marks(model.batch_checksums.begin(), model.batch_checksums.end());
  const at::Tensor last = objective.dense_output(batches - 1).nan_to_num(0, 0, 0);
  marks.insert(marks.end(),
               {static_cast<double>(batches), loss_before, last.sum(at::kFloat).item<double>()});
  return marks;
}

/// Each round takes all batches, in an order of its own.
size_t batch_at(int64_t step, int64_t batches, uint64_t seed) {
  at::Generator generator = at::detail::createCPUGenerator(seed + step / batches);
  return at::randperm(batches, generator, at::dtype(at::kLong))[step % batches].item<int64_t>();
}

}  // namespace

Tuning distill(const Model& model, const Survey& survey, const Plan& plan, const Job& job,
               Objective& objective, const std::vector<size_t>& held_out, const WorkFolder* folder,
               States& states, Quality& quality) {
  const Options& options = job.options;
  const GradientsOn gradients_on;
  const TuningPlan limits = job.tuning.value_or(TuningPlan{.steps = 0});
  Tuning tuning{.loss_before = quality.loss};
  if (TuningClock(limits, 0).share_used(0) == 1) return tuning;

  const auto batches = static_cast<int64_t>(model.batch_count + limits.own_batches);
  // A language model's batches hold many predictions each, and its teacher is worth keeping. A
  // forward that returns its loss has labels, which would not follow.
  const bool varies = !is_language_model(model, survey) && survey.result_width > 0;
  const bool repeats = !varies && limits.steps.value_or(INT64_MAX) > batches;
  Teacher teacher(model, objective, repeats);
  Student student(model, plan, states);
  at::Tensor best = student.memory().at("adjustments");
  const auto keep_if_better = [&] {
    States candidate = student.states();
    const Quality found = objective.judge(candidate, held_out);
    if (!(found.loss < quality.loss)) return false;
    states = std::move(candidate);
    quality = found;
    best = student.memory().at("adjustments");
    return true;
  };
  const SavedTuning saved(folder, limits,
                          folder != nullptr ? marks_of(model, objective, batches, quality.loss)
                                            : std::vector<double>());
  saved.resume(student, tuning, [&] {
    if (tuning.kept_step > 0 && !keep_if_better()) tuning.kept_step = 0;
  });

  const TuningClock clock(limits, tuning.seconds);
  constexpr int64_t kPercent = 100;
  for (double used = clock.share_used(tuning.steps); used < 1;) {
    options.progress()({"tuning", static_cast<int64_t>(kPercent * used), kPercent,
                        c10::str("held-out loss ", static_cast<float>(quality.loss))});
    release_free_memory();
    const size_t batch = batch_at(tuning.steps++, batches, options.seed());
    const bool is_new = batch >= model.batch_count && tuning.steps <= batches;
    std::optional<uint64_t> seed;
    if (varies && !is_new) seed = options.seed() + tuning.steps;
    student.learn({model, batch, seed}, teacher, tuning.steps, kFirstRate * (1 - used),
                  used >= kCodesFrom);

    const double before = std::exchange(used, clock.share_used(tuning.steps));
    const bool is_check = static_cast<int>(used * kChecks) > static_cast<int>(before * kChecks);
    if (is_check && keep_if_better()) tuning.kept_step = tuning.steps;
    if (is_check || clock.seconds() > tuning.seconds + kSecondsBetweenSaves) {
      tuning.seconds = clock.seconds();
      saved.save(student, best, tuning);
    }
  }
  options.progress()({"tuning", kPercent, kPercent, {}});
  return tuning;
}

}  // namespace quip::model::tuning
