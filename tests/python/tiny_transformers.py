"""Tiny models of transformers' architectures, with random weights, and inputs for them."""

import torch
import transformers as hf

VOCABULARY = 96
SIZES = {
    "vocab_size": VOCABULARY,
    "hidden_size": 32,
    "intermediate_size": 48,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
}
DECODER = {**SIZES, "num_key_value_heads": 1, "bos_token_id": 1, "eos_token_id": 2}
MIXTURE = {**DECODER, "num_local_experts": 4, "num_experts_per_tok": 2}
T5 = {"vocab_size": VOCABULARY, "d_model": 32, "d_kv": 16, "d_ff": 48, "num_layers": 1}
T5 |= {"num_heads": 2, "decoder_start_token_id": 0}
WHISPER = {"vocab_size": VOCABULARY, "d_model": 32, "num_mel_bins": 8, "max_source_positions": 20}
WHISPER |= {f"{role}_token_id": 1 for role in ("pad", "bos", "eos", "decoder_start")}
for side in ("encoder", "decoder"):
    WHISPER |= {f"{side}_layers": 1, f"{side}_attention_heads": 2, f"{side}_ffn_dim": 48}


def flan_t5():
    """Its configuration ties the head, but the published weights do not."""
    model = hf.T5ForConditionalGeneration(hf.T5Config(**T5, feed_forward_proj="gated-gelu"))
    model.lm_head.weight = torch.nn.Parameter(torch.randn_like(model.shared.weight))
    return model


BUILDERS = {
    "gpt2": lambda: hf.GPT2LMHeadModel(
        hf.GPT2Config(
            vocab_size=VOCABULARY, n_embd=32, n_layer=1, n_head=2, bos_token_id=1, eos_token_id=2
        )
    ),
    "llama": lambda: hf.LlamaForCausalLM(hf.LlamaConfig(**DECODER)),
    # Its embedding has a forward of its own.
    "gemma": lambda: hf.Gemma3ForCausalLM(hf.Gemma3TextConfig(**DECODER, head_dim=16)),
    # Its linear layers have a forward of their own.
    "falcon": lambda: hf.FalconForCausalLM(hf.FalconConfig(**SIZES)),
    "mixtral": lambda: hf.MixtralForCausalLM(hf.MixtralConfig(**MIXTURE)),
    # Its experts are transposed, interleaved and biased.
    "gpt-oss": lambda: hf.GptOssForCausalLM(hf.GptOssConfig(**MIXTURE, head_dim=16)),
    "t5": lambda: hf.T5ForConditionalGeneration(hf.T5Config(**T5)),
    "flan-t5": flan_t5,
    "bert": lambda: hf.BertForMaskedLM(hf.BertConfig(**SIZES)),
    "distilbert": lambda: hf.DistilBertForSequenceClassification(
        hf.DistilBertConfig(vocab_size=VOCABULARY, dim=32, hidden_dim=48, n_layers=1, n_heads=2)
    ),
    "vit": lambda: hf.ViTForImageClassification(hf.ViTConfig(**SIZES, image_size=16, patch_size=4)),
    "resnet": lambda: hf.ResNetForImageClassification(
        hf.ResNetConfig(embedding_size=32, hidden_sizes=[64], depths=[1], layer_type="basic")
    ),
    "whisper": lambda: hf.WhisperForConditionalGeneration(hf.WhisperConfig(**WHISPER)),
}


def tiny_model(name):
    return BUILDERS[name]().eval()


def batch_for(model):
    batch = {}
    if model.config.is_encoder_decoder:
        batch["decoder_input_ids"] = torch.randint(3, VOCABULARY, (16, 12))
    if model.main_input_name == "pixel_values":
        batch["pixel_values"] = torch.randn(64, 3, 16, 16)
    elif model.main_input_name == "input_features":
        batch["input_features"] = torch.randn(16, 8, 40)
    else:
        batch["input_ids"] = torch.randint(3, VOCABULARY, (16, 16))
    return batch
