"""The quality of a causal language model of transformers, dense or quantized."""

from quip_torch.language.evaluation.estimate import Estimate
from quip_torch.language.evaluation.tasks import TASKS, Question, read_task
from quip_torch.language.evaluation.windows import Comparison, compare, perplexity, window_losses
from quip_torch.language.evaluation.zero_shot import zero_shot

__all__ = [
    "TASKS",
    "Comparison",
    "Estimate",
    "Question",
    "compare",
    "perplexity",
    "read_task",
    "window_losses",
    "zero_shot",
]
