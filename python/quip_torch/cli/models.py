"""Finds and loads a causal language model, multimodal or not, by its name or folder."""

import hashlib
import json
import sys
from pathlib import Path
from typing import Any

import transformers
from transformers.models.auto import modeling_auto
from transformers.utils.hub import cached_file
from transformers.utils.peft_utils import ADAPTER_CONFIG_NAME, find_adapter_config_file

from quip_torch.cli import devices, weights
from quip_torch.cli.weights import Weights
from quip_torch.integrations.transformers import versions
from quip_torch.language.chat_template import has_template
from quip_torch.language.language_model import (
    LanguageModel,
    Tokenizer,
    context_length,
    default_length,
    encoder,
)

_CAUSAL = modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES


class Source:
    """A model's small files, which are enough to refuse most mistakes before its weights load."""

    weights: Weights  # Once `load` has made a dense model from them.

    def __init__(self, name: str) -> None:
        transformers.logging.set_verbosity_error()  # type: ignore[no-untyped-call]
        if not sys.stderr.isatty():
            transformers.logging.disable_progress_bar()  # type: ignore[no-untyped-call]
        self.name = str(Path(name).expanduser()) if name.startswith("~") else name
        versions.require_supported()
        self.config = _read_config(self.name)
        self.is_multimodal = _is_multimodal(self.config)
        _require_causal(self.name, self.config)
        self.tokenizer = _read_tokenizer(self.name)

    def length(self, requested: int | None) -> int:
        """The tokens in a sequence: as requested, or by default the whole context."""
        limit = context_length(self.config)
        if requested is not None and limit is not None and requested > limit:
            raise ValueError(f"--length must be within the context of {limit}, got {requested}")
        return requested or default_length(self.config)

    def require_dense(self) -> None:
        if not weights.loads_dense(self.config):
            raise ValueError(f"the model {self.name} is already quantized; name its dense original")
        if find_adapter_config_file(self.name) is not None:
            raise _unmerged(self.name)

    def load(self, dtype: str = "auto", device: str = "cpu") -> LanguageModel:
        devices.require_usable(device)
        model, missing = self._read(dtype)
        if missing and self.is_multimodal and self.config.model_type in _CAUSAL:
            del model  # The folder may hold the text model alone, under the whole one's config.
            self.is_multimodal = False
            model, missing = self._read(dtype)
        if missing:
            raise ValueError(
                f"the model {self.name} lacks {len(missing)} of its weights, such as {missing[0]}"
            )
        if weights.loads_dense(self.config):
            self.weights = Weights(self.name, self.config, model)
            # transformers takes the format's name off the whole, but not off this part.
            vars(model.config.get_text_config()).pop("quantization_config", None)
        return model.to(device)

    def digest(self, *settings: object) -> str:
        """A name for work on these very weights, once they are loaded, under plain `settings`."""
        files = [Path(path).resolve() for path in self.weights.paths]
        origin = [(file, file.stat().st_mtime_ns) for file in files]
        return hashlib.sha256(ascii((origin, settings)).encode()).hexdigest()[:16]

    def _read(self, dtype: str) -> tuple[LanguageModel, list[str]]:
        """With the names of the weights that its checkpoint lacks."""
        auto: Any = transformers.AutoModelForCausalLM  # Its annotation omits the pair.
        if self.is_multimodal:
            auto = transformers.AutoModelForMultimodalLM
        options = {"dtype": dtype, "trust_remote_code": False, "output_loading_info": True}
        if (dequantization := weights.dequantization(self.config)) is not None:
            options["quantization_config"] = dequantization
        try:
            model, loading = auto.from_pretrained(self.name, **options)
        except Exception as error:  # Each format of weights has its own type.
            raise ValueError(f"cannot load the weights of {self.name}: {error}") from error
        return model, sorted(loading["missing_keys"])


def _unmerged(name: str) -> ValueError:
    return ValueError(
        f"the model {name} has an adapter, which must be merged first: "
        f"peft.AutoPeftModelForCausalLM.from_pretrained({name!r})"
        ".merge_and_unload().save_pretrained(NEW_FOLDER)"
    )


def _read_config(name: str) -> Any:
    folder = Path(name)
    if folder.is_file():
        raise ValueError(f"the model {name} must be a folder or a name on the Hub, got a file")
    if folder.is_dir() and not (folder / "config.json").exists():
        if (folder / ADAPTER_CONFIG_NAME).exists():
            raise _unmerged(name)
        raise ValueError(f"the folder {name} is not a model of transformers: it has no config.json")
    if not folder.is_dir() and (folder.is_absolute() or name.startswith(".")):
        raise ValueError(f"the folder {name} does not exist")
    try:
        return transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
    except (OSError, ValueError) as error:
        problem = "cannot be read" if folder.is_dir() else "is no folder, and cannot be downloaded"
        reason = str(error).partition("\n")[0]
        raise ValueError(f"the model {name} {problem}: {reason}") from error


def _is_multimodal(config: Any) -> bool:
    """For some of these, AutoModelForCausalLM would load the text model alone."""
    whole = modeling_auto.MODEL_FOR_MULTIMODAL_LM_MAPPING_NAMES.get(config.model_type)
    text = _CAUSAL.get(config.model_type)
    return whole is not None and (text == whole or text not in (config.architectures or ()))


def _require_causal(name: str, config: Any) -> None:
    """transformers would also load BERT or half of BART as one, and it would write nonsense."""
    kind = config.model_type
    masked = kind in modeling_auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES
    if (
        not (kind in _CAUSAL or _is_multimodal(config))
        or config.is_encoder_decoder
        or (masked and not getattr(config, "is_decoder", False))
        or any(saved.endswith("Classification") for saved in config.architectures or ())
    ):
        raise ValueError(
            f"the model {name} must be a causal language model, got "
            f"{(config.architectures or [kind])[0]}; quip_torch.quantize takes any model in Python"
        )


def _read_tokenizer(name: str) -> Tokenizer:
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    except Exception as error:  # The tokenizers library raises the base class.
        raise ValueError(f"cannot load the tokenizer of {name}: {error}") from error
    if not encoder(tokenizer)("a"):  # Without its files, a tokenizer comes out empty.
        raise ValueError(f"the model {name} has no tokenizer; save one beside it")
    if not has_template(tokenizer):
        tokenizer.chat_template = _processors_template(name)
    return tokenizer


def _processors_template(name: str) -> Any:
    """A multimodal model may keep its chat template where only its processor looks."""
    path = cached_file(name, "chat_template.json", _raise_exceptions_for_missing_entries=False)
    try:
        return json.loads(Path(path).read_bytes())["chat_template"] if path else None
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f'{path} must be JSON with a "chat_template", got {error!r}') from error
