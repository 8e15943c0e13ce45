"""Prints the fake device's peak for each layer of two blocks with Llama-2 7B's widths."""

import fake_device
import quip_torch
import torch
from transformers import LlamaConfig, LlamaForCausalLM

CAPACITY, WORKSPACE = 16 * 10**9, 32 << 20


def report(now):
    if now.stage == "estimate":
        print("estimate:", now.detail, flush=True)
    if now.stage == "quantizing":
        print(f"{now.detail}: {fake_device.counts().peak / 1e6:.0f} MB", flush=True)
        fake_device.configure(CAPACITY, WORKSPACE)


if __name__ == "__main__":
    torch.manual_seed(0)
    model = LlamaForCausalLM(LlamaConfig(num_hidden_layers=2, use_cache=False)).eval()
    batches = [{"input_ids": torch.randint(32000, (1, 2048))}]
    fake_device.configure(CAPACITY, WORKSPACE)
    quip_torch.quantize(model, batches, device="fake", progress=report)
