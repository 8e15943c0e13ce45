"""Trains a LoRA adapter with PEFT on top of a quantized language model, whose codes stay fixed.

quip-torch quantize openai-community/gpt2 --bits 2 --output gpt2-2bit
python train.py gpt2-2bit --train train.txt --held-out test.txt --output adapter
"""

import argparse
from pathlib import Path
from typing import Any

import peft
import torch
from quip_torch import evaluation, language_model, text
from transformers import AutoModelForCausalLM, AutoTokenizer


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Trains a LoRA adapter on a quantized model.")
    parser.add_argument("model", help="the folder of a quantized language model")
    parser.add_argument("--train", type=Path, required=True, help="a text file")
    parser.add_argument("--held-out", type=Path, required=True, help="another text file")
    parser.add_argument("--output", help="a folder for the adapter")
    parser.add_argument("--steps", type=int, default=15)
    parser.add_argument("--length", type=int, default=128, help="tokens in a sequence")
    arguments = parser.parse_args(words)

    torch.manual_seed(0)
    encode = language_model.encoder(AutoTokenizer.from_pretrained(arguments.model))
    train = text.cut_windows(text.read_tokens(arguments.train, encode), arguments.length)
    held_out = text.cut_windows(text.read_tokens(arguments.held_out, encode), arguments.length, 16)

    base: Any = AutoModelForCausalLM.from_pretrained(arguments.model)
    config = peft.LoraConfig(r=8, lora_alpha=16, target_modules="all-linear")
    model = peft.get_peft_model(base, config)
    model.print_trainable_parameters()

    print(f"held-out loss before: {evaluation.window_losses(base, held_out).mean():.3f}")
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr=1e-3)
    for step in range(1, arguments.steps + 1):
        tokens = train[torch.randint(len(train), (2,))]
        loss = model(input_ids=tokens, labels=tokens).loss
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        print(f"step {step}: training loss {loss.item():.3f}", flush=True)
    print(f"held-out loss after: {evaluation.window_losses(base, held_out).mean():.3f}")
    if arguments.output:
        model.save_pretrained(arguments.output)


if __name__ == "__main__":
    main()
