"""The modules that `quip-torch quantize` leaves dense unasked, by name."""

from collections.abc import Iterator

from torch import nn

from quip_torch.language.language_model import LanguageModel


def small_tables(model: LanguageModel) -> list[str]:
    """Such as that of positions. It would save few bytes, and its errors would reach every text."""
    tokens = model.config.get_text_config().vocab_size
    return [
        name
        for name, module in model.named_modules()
        if isinstance(module, nn.Embedding) and 2 * module.num_embeddings < tokens
    ]


def beside_the_text_model(model: LanguageModel) -> list[str]:
    """Such as a vision tower, which text can neither calibrate nor judge."""
    text = {model.get_decoder(), model.get_input_embeddings(), model.get_output_embeddings()}

    def within(parent: nn.Module, prefix: str) -> Iterator[str]:
        for name, child in parent.named_children() if parent not in text else ():
            if not text.isdisjoint(child.modules()):
                yield from within(child, f"{prefix}{name}.")
            elif any(isinstance(each, nn.Linear | nn.Embedding) for each in child.modules()):
                yield prefix + name

    return list(within(model, ""))
