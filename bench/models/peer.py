"""llama.cpp, through the package llama-cpp-python, which pip builds for the host."""

import ctypes
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import gguf
import llama_cpp
import torch

from .subjects import share_used

CONTEXT = 2048
KINDS = ("Q2_K", "Q4_0")  # Either may be the faster.


@llama_cpp.llama_log_callback  # type: ignore[untyped-decorator]
def _ignore_log(level: int, text: bytes, data: Any) -> None:
    pass


def write_model(config: Any, kind: str, path: Path) -> None:
    """A Llama or a Mixtral of these sizes, in the types that llama.cpp chooses for `kind`.
    Its weights are random, which changes no kernel's speed."""
    width, hidden = config.hidden_size, config.intermediate_size
    head = getattr(config, "head_dim", None) or width // config.num_attention_heads
    queries, keys = config.num_attention_heads * head, config.num_key_value_heads * head
    block: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(("attn_norm", "ffn_norm"), (width,)),
        "attn_q": (queries, width),
        **dict.fromkeys(("attn_k", "attn_v"), (keys, width)),
        "attn_output": (width, queries),
        **dict.fromkeys(("ffn_gate", "ffn_up"), (hidden, width)),
        "ffn_down": (width, hidden),
    }
    experts = getattr(config, "num_local_experts", 0)
    if experts:
        block["ffn_gate_inp"] = (experts, width)
        for name in ("ffn_gate", "ffn_up", "ffn_down"):
            block[f"{name}_exps"] = (experts, *block.pop(name))
    tables = ("token_embd",) if config.tie_word_embeddings else ("token_embd", "output")
    shapes = {"output_norm": (width,), **dict.fromkeys(tables, (config.vocab_size, width))}
    shapes |= {
        f"blk.{i}.{name}": block[name] for i in range(config.num_hidden_layers) for name in block
    }

    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        dense, rounded = Path(scratch, "dense.gguf"), Path(scratch, "rounded.gguf")
        file = gguf.GGUFWriter(dense, "llama")
        file.add_context_length(CONTEXT)
        file.add_embedding_length(width)
        file.add_feed_forward_length(hidden)
        file.add_block_count(config.num_hidden_layers)
        file.add_head_count(config.num_attention_heads)
        file.add_head_count_kv(config.num_key_value_heads)
        file.add_layer_norm_rms_eps(config.rms_norm_eps)
        file.add_vocab_size(config.vocab_size)
        if experts:
            file.add_expert_count(experts)
            file.add_expert_used_count(config.num_experts_per_tok)
        file.add_tokenizer_model("none")
        for name, shape in shapes.items():
            values = 0.02 * torch.randn(shape) if len(shape) > 1 else torch.ones(shape)
            is_wide = len(shape) == 1 or name.endswith("_inp")
            file.add_tensor(f"{name}.weight", (values if is_wide else values.half()).numpy())
        file.write_header_to_file()
        file.write_kv_data_to_file()
        file.write_tensors_to_file()
        file.close()
        options = llama_cpp.llama_model_quantize_default_params()
        options.ftype = getattr(llama_cpp, f"LLAMA_FTYPE_MOSTLY_{kind}")
        if llama_cpp.llama_model_quantize(bytes(dense), bytes(rounded), ctypes.byref(options)) != 0:
            raise ValueError(f"llama.cpp could not quantize {path.name}")
        rounded.replace(path)


class Peer:
    """With llama.cpp's default settings. It neither samples nor reads its logits."""

    def __init__(self, config: Any, kind: str, path: Path, threads: int) -> None:
        self.kind, self.path, self._threads = kind, path, threads
        llama_cpp.llama_log_set(_ignore_log, None)
        llama_cpp.llama_backend_init()
        if not path.exists():
            write_model(config, kind, path)
        self.bytes_read = sum(
            int(tensor.n_bytes * (share_used(config) if "_exps" in tensor.name else 1))
            for tensor in gguf.GGUFReader(path).tensors
            if config.tie_word_embeddings or tensor.name != "token_embd.weight"
        )
        self._model = llama_cpp.llama_model_load_from_file(
            bytes(path), llama_cpp.llama_model_default_params()
        )
        if not self._model:
            raise ValueError(f"llama.cpp could not load {path}")

    def run(self, prompt: list[int], count: int, texts: int) -> tuple[float, float]:
        """The seconds for the prompt, and for `count` more tokens, in each of the texts."""
        options = llama_cpp.llama_context_default_params()
        options.n_ctx, options.n_seq_max = CONTEXT, texts
        options.n_threads = options.n_threads_batch = self._threads
        with ExitStack() as cleanup:
            context = llama_cpp.llama_init_from_model(self._model, options)
            cleanup.callback(llama_cpp.llama_free, context)
            batch = llama_cpp.llama_batch_init(len(prompt) * texts, 0, 1)
            cleanup.callback(llama_cpp.llama_batch_free, batch)
            _decode(context, batch, prompt, 0, texts)  # A new context first maps its buffers.
            llama_cpp.llama_memory_clear(llama_cpp.llama_get_memory(context), False)
            start = time.perf_counter()
            _decode(context, batch, prompt, 0, texts)
            middle = time.perf_counter()
            for token in range(count):
                _decode(context, batch, [token], len(prompt) + token, texts)
            return middle - start, time.perf_counter() - middle


def _decode(context: Any, batch: Any, tokens: list[int], position: int, texts: int) -> None:
    batch.n_tokens = texts * len(tokens)
    ids, positions, counts = batch.token, batch.pos, batch.n_seq_id
    owners, is_wanted = batch.seq_id, batch.logits
    for index in range(batch.n_tokens):
        text, place = divmod(index, len(tokens))
        ids[index], positions[index], counts[index] = tokens[place], position + place, 1
        owners[index][0], is_wanted[index] = text, place + 1 == len(tokens)
    status = llama_cpp.llama_decode(context, batch)
    if status != 0:
        raise ValueError(f"llama_decode must give 0, got {status}")
