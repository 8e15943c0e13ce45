"""Exports a quantized language model's compiled step. The C++ programs continue a prompt alike.

python export_step.py MODEL step "Once upon a time"
prefix=$(python -c "import quip_torch; print(quip_torch.cmake_prefix_path)")
git clone --recursive https://github.com/meta-pytorch/tokenizers
cmake -B build -DCMAKE_PREFIX_PATH="$prefix" -DTOKENIZERS="$PWD/tokenizers"
cmake --build build && build/complete step 20 "Once upon a time"
"""

import argparse

import quip_torch
import torch
import transformers


def main() -> None:
    parser = argparse.ArgumentParser(description="Writes a step for quip::CompiledStep.")
    parser.add_argument("model", help="a folder that `quip-torch quantize` wrote")
    parser.add_argument("folder", help="the folder to write")
    parser.add_argument("prompt")
    arguments = parser.parse_args()

    model = transformers.AutoModelForCausalLM.from_pretrained(arguments.model, dtype=torch.float32)
    quip_torch.export_step(model, arguments.folder)

    tokenizer = transformers.AutoTokenizer.from_pretrained(arguments.model)
    prompt = tokenizer(arguments.prompt).input_ids
    quip_torch.compile_generation(model)
    tokens = model.generate(torch.tensor([prompt]), max_new_tokens=20, do_sample=False)[0].tolist()
    print("prompt:", *prompt)
    print("continued:", *tokens[len(prompt) :])
    print(tokenizer.decode(tokens))


if __name__ == "__main__":
    main()
