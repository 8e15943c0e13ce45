"""Random language models, a tokenizer and task files, small enough to test with."""

import json

import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers

CONTEXT = 64
VOCABULARY = 320
PROSE = "".join(
    f"“Café” {n} costs €{n * 7},  they said.\nThe naïve ferry left at {n % 9}; it's late.\n"
    for n in range(30)
)
TASK_RECORDS = {
    "lambada": [{"text": f"The ferry left at {n}; it's late"} for n in range(4)],
    "piqa": [
        {"goal": f"Go {n}", "sol1": "ferry", "sol2": "it's", "label": n % 2} for n in range(4)
    ],
    "arc_easy": [
        {
            "question": f"At {n}?",
            "choices": {"text": ["late", "they said", "Café"], "label": ["1", "2", "3"]},
            "answerKey": str(1 + n % 3),
        }
        for n in range(4)
    ],
}
_EACH = "{% for m in messages %}"
# The third opens a new answer with a tag, and the last has no special token.
TEMPLATES = {
    "system": "{% if messages[0].role != 'system' %}<turn>system\nHi<end>{% endif %}"
    + _EACH
    + "<turn>{{ m.role }}\n{{ m.content }}<end>{% endfor %}<turn>assistant{{ '\n' }}",
    "alternating": "{{ bos_token }}"
    + _EACH
    + "{% if (m.role == 'user') != (loop.index0 % 2 == 0) %}"
    "{{ raise_exception('roles must alternate') }}{% endif %}"
    "<turn>{{ m.role[0] }}\n{{ m.content | trim }}<end>{% endfor %}<turn>a{{ '\n' }}",
    "thinking": _EACH + "<turn>{{ 'user' if m.role == 'user' else 'model' }}\n"
    "{{ m.content.split('</think>')[-1] }}<end>{% endfor %}<turn>model\n<think>",
    "words": _EACH + "{{ 'User:' if m.role == 'user' else 'Bot:' }}{{ m.content + '\n' }}"
    "{% endfor %}Bot:",
}


def make_tokenizer(adds_start=False, size=VOCABULARY):
    core = Tokenizer(models.BPE())
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(
        vocab_size=size, initial_alphabet=alphabet, special_tokens=["<s>"], show_progress=False
    )
    core.train_from_iterator([PROSE], trainer)
    if adds_start:
        core.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 0)])
    return transformers.PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<s>")


def make_model(kind="gpt2", seed=0):
    """The Gemma 2 caps its logits, and slides a window over its cache in every other layer."""
    torch.manual_seed(seed)
    shape = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
    shape |= {"vocab_size": VOCABULARY, "max_position_embeddings": CONTEXT}
    shape |= {"bos_token_id": 0, "eos_token_id": None, "initializer_range": 0.2}
    if kind == "gemma2":
        shape |= {"intermediate_size": 64, "num_key_value_heads": 1, "head_dim": 16}
        shape |= {"final_logit_softcapping": 2.0, "sliding_window": 8}
    config = transformers.AutoConfig.for_model(kind, **shape)
    return transformers.AutoModelForCausalLM.from_config(config).eval().requires_grad_(False)


def make_chat(style):
    """A model, and a tokenizer that does not count the end of a turn as special."""
    tokenizer = make_tokenizer(size=VOCABULARY - 3)
    tokenizer.add_tokens(["<turn>", "<end>", "<think>"])
    tokenizer.chat_template = TEMPLATES[style]
    return make_model(), tokenizer


def save_model(folder, seed=0):
    make_model(seed=seed).save_pretrained(folder)
    make_tokenizer().save_pretrained(folder)
    return folder


def write_records(path, records):
    lines = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)
    path.write_text(lines, encoding="utf-8")
    return path


def write_tasks(folder):
    """The options that name the files."""
    return [
        f"--{task.replace('_', '-')}={write_records(folder / f'{task}.jsonl', records)}"
        for task, records in TASK_RECORDS.items()
    ]
