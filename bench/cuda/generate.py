"""Times `generate` at Llama-2 7B's shapes: in quip at 2 bits, in torch's int4, and in bfloat16.

The weights are random. All three go through compile_generation. Each compiles in a process of its
own, and they are timed in turn once all are ready.
"""

import math
import multiprocessing
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import quip_torch
import torch
import transformers
from quip_torch.modules.state import completed
from torch import Tensor, nn

LLAMA_7B: dict[str, Any] = {
    "hidden_size": 4096,
    "intermediate_size": 11008,
    "num_hidden_layers": 32,
    "num_attention_heads": 32,
    "vocab_size": 32000,
}
PROMPT_TOKENS, NEW_TOKENS, RUNS = 6, 200, 5
# A layer's outputs over its inputs. It is small, so that no rounding grows from block to block.
GAIN = 0.3
INT4_GROUP = 128

# Makes the layers that share one input, from that input's width and their outputs' widths.
Siblings = Callable[[int, list[int]], list[nn.Module]]


def quip_layer(inputs: int, outputs: int, bits: int = 2) -> nn.Module:
    """On the trellis, with the parts that the default recipe stores; see docs/format.md."""
    sizes = [inputs // 256, 16, 16]
    factors = [torch.linalg.qr(torch.randn(size, size, device="cpu"))[0] for size in sizes]
    level_spread = 2.0**bits
    floats = {
        "row_scale": torch.full([outputs], GAIN / level_spread / math.sqrt(inputs)),
        "in_scale": torch.randn(inputs).sign(),
        "centre": torch.zeros(inputs),
        "out_scale": torch.ones(outputs),
        "in_factors": torch.cat([factor.flatten() for factor in factors]),
    }
    codes = torch.randint(256, (outputs // 16, inputs // 32, bits, 64), dtype=torch.uint8)
    state = {name: part.to(codes.device, torch.bfloat16) for name, part in floats.items()}
    state |= {"codes": codes, "out_bias": torch.zeros(1, outputs)}
    state["header"] = torch.tensor([3, 2, bits, inputs, outputs, *sizes, 0, 0, 0, 0, 0])
    return quip_torch.QuIPLinear(completed(state), torch.bfloat16)


def in_quip(inputs: int, outputs: list[int]) -> list[nn.Module]:
    is_head = outputs == [LLAMA_7B["vocab_size"]]
    return [quip_layer(inputs, each, 4 if is_head else 2) for each in outputs]


class Int4(nn.Module):
    packed: Tensor
    scales_and_zeros: Tensor

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        codes = torch.randint(256, (outputs, inputs // 2), dtype=torch.uint8)
        self.register_buffer("packed", torch._convert_weight_to_int4pack(codes, 8))
        scales = torch.full((inputs // INT4_GROUP, outputs), GAIN / 4.6 / math.sqrt(inputs))
        self.register_buffer("scales_and_zeros", torch.stack([scales, scales / 2], -1).bfloat16())

    def forward(self, input: Tensor) -> Tensor:
        rows = input.flatten(0, -2).contiguous()
        output = torch._weight_int4pack_mm(rows, self.packed, INT4_GROUP, self.scales_and_zeros)
        return output.view(*input.shape[:-1], -1)


def dense_layer(inputs: int, outputs: int) -> nn.Module:
    layer = nn.Linear(inputs, outputs, bias=False, dtype=torch.bfloat16)
    nn.init.normal_(layer.weight, std=GAIN / math.sqrt(inputs))
    return layer


class Part(nn.Module):
    """A sibling's slice of one product, which the first computes and the others take up."""

    def __init__(self, whole: nn.Module | None, waiting: list[Tensor], outputs: list[int]) -> None:
        super().__init__()
        self.whole, self.waiting, self.outputs = whole, waiting, outputs

    def forward(self, input: Tensor) -> Tensor:
        if self.whole is not None:
            self.waiting.extend(self.whole(input).split(self.outputs, -1))
        return self.waiting.pop(0)


def joined(make: Callable[[int, int], nn.Module]) -> Siblings:
    """A peer is at its best with one matrix for q, k and v, and one for gate and up."""

    def siblings(inputs: int, outputs: list[int]) -> list[nn.Module]:
        waiting: list[Tensor] = []
        wholes = [make(inputs, sum(outputs)), *[None] * (len(outputs) - 1)]
        return [Part(whole, waiting, outputs) for whole in wholes]

    return siblings


CONTENDERS = {"quip": in_quip, "int4": joined(Int4), "bfloat16": joined(dense_layer)}


def build(siblings: Siblings, device: str, sizes: dict[str, Any]) -> Any:
    config = transformers.LlamaConfig(**sizes, eos_token_id=None)
    with torch.device("meta"):
        model: Any = transformers.LlamaForCausalLM(config)
    model.to(torch.bfloat16)
    groups = [(model, ["lm_head"])]
    for block in model.model.layers:
        groups += [(block.self_attn, ["q_proj", "k_proj", "v_proj"]), (block.self_attn, ["o_proj"])]
        groups += [(block.mlp, ["gate_proj", "up_proj"]), (block.mlp, ["down_proj"])]
    with torch.device(device):
        for parent, names in groups:
            dense = [getattr(parent, name) for name in names]
            layers = siblings(dense[0].in_features, [layer.out_features for layer in dense])
            for name, layer in zip(names, layers, strict=True):
                setattr(parent, name, layer)
        for module in model.modules():
            if (weight := module._parameters.get("weight")) is not None and weight.is_meta:
                make = torch.ones if weight.dim() == 1 else torch.randn  # Norms, and the embedding.
                module.weight = nn.Parameter(make(weight.shape, dtype=weight.dtype))
        model.model.rotary_emb = type(model.model.rotary_emb)(config)
    return model.eval().requires_grad_(False)


def tokens_a_second(model: Any, new_tokens: int) -> float:
    """Of a whole call, with its prompt."""
    prompt = torch.arange(1, 1 + PROMPT_TOKENS, device=model.device)[None]
    start = time.perf_counter()
    tokens = model.generate(prompt, max_new_tokens=new_tokens, do_sample=False).cpu()
    return float((tokens.shape[1] - PROMPT_TOKENS) / (time.perf_counter() - start))


def measure(name: str, ready: Any, turn: Any) -> float:
    warnings.filterwarnings("error", "quip: .*eager mode")
    try:
        start = time.perf_counter()
        model = quip_torch.compile_generation(build(CONTENDERS[name], "cuda", LLAMA_7B))
        print(f"{name}: built and compiled in {time.perf_counter() - start:.0f} s", flush=True)
    finally:
        ready.wait()
    with turn:
        speed = statistics.median(tokens_a_second(model, NEW_TOKENS) for _ in range(RUNS))
        print(f"{name}: {speed:.0f} tokens a second", flush=True)
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as profile:
            tokens_a_second(model, 50)
        print_kernels(profile)
    return speed


def print_kernels(profile: Any) -> None:
    events = sorted(profile.key_averages(), key=lambda event: -event.device_time_total)
    print("  the costliest kernels in 50 tokens: µs in all, launches, name")
    for event in events[:10]:
        print(f"  {event.device_time_total:9.0f} {event.count:6} {event.key[:90]}", flush=True)


def main() -> int:
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(len(CONTENDERS), context) as pool:
        ready, turn = manager.Barrier(len(CONTENDERS)), manager.Lock()
        jobs = {name: pool.submit(measure, name, ready, turn) for name in CONTENDERS}
        errors = {name: error for name, job in jobs.items() if (error := job.exception())}
    for name, error in errors.items():
        print(f"{name}: failed: {error!r}\n{error.__cause__}")
    if not errors.keys() & {"quip", "int4"}:
        print(f"quip over int4: {jobs['quip'].result() / jobs['int4'].result():.2f}")
    return 1 if errors else 0


if __name__ == "__main__":
    sys.exit(main())
