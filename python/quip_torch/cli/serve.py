"""quip-torch serve: transformers' own server, with a model that generates through its step."""

import argparse
import copy
import socket
from functools import partial
from typing import Any

import torch
from transformers import BatchEncoding
from transformers.cli.serve import Serve
from transformers.cli.serving import model_manager
from transformers.utils.import_utils import is_serve_available

from quip_torch.cli import devices, generate
from quip_torch.cli.models import Source
from quip_torch.cli.requests import Runner
from quip_torch.cli.terminal import tell, tell_warnings
from quip_torch.language.chat_template import Chats
from quip_torch.library import ops


def run(arguments: argparse.Namespace) -> None:
    if not is_serve_available():
        raise ImportError("serving needs more packages: pip install fastapi openai uvicorn")
    source = Source(arguments.model)
    devices.require_usable(arguments.device)
    with _listen(arguments.host, arguments.port) as listener:
        _Server(_Loader(source.name, arguments), listener)


def _listen(host: str, port: int) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        raise ValueError(f"cannot listen on --host {host!r} and --port {port}: {error}") from error


class _Server(Serve):
    """Serves until it is stopped. Requests wait in the socket while the model loads."""

    def __init__(self, loader: "_Loader", listener: socket.socket) -> None:
        self._own_loader, self._listener = loader, listener
        super().__init__(loader.name, log_level="warning")

    def run(self, *_: Any, **__: Any) -> None:
        self.loader = self._own_loader
        host, port = self._listener.getsockname()[:2]
        tell(f"listening at http://{f'[{host}]' if ':' in host else host}:{port}/v1")
        super().run(self._listener)


class _Loader(model_manager.ModelLoader):
    """The server sends it to the process that runs the model."""

    def __init__(self, name: str, arguments: argparse.Namespace) -> None:
        super().__init__()
        self.name, self.arguments = name, arguments

    def load_processor(self, model_id: str) -> Any:
        source = Source(self.name)
        if source.is_multimodal:
            render, processor = _render_parts, super().load_processor(model_id)
        else:  # `Chats` renders with a tokenizer of its own, which stays as it is.
            render, processor = _render_text, copy.copy(source.tokenizer)
        own = partial(render, Chats(source.tokenizer), processor.apply_chat_template)
        vars(processor)["apply_chat_template"] = own
        return processor

    def load_model_and_processor(self, model_id: str, on_progress: Any = None) -> Any:
        tell_warnings()
        source = Source(self.name)
        model = source.load(self.arguments.dtype, self.arguments.device)
        vars(model_manager)["GenerateRunner"] = Runner  # The server offers no hook for it.
        generate.speed_up(model, self.arguments)
        ops._release_thread_team()  # Another thread generates.
        return model, source.tokenizer


def _render_text(chats: Chats, render: Any, messages: list[Any], **options: Any) -> Any:
    """Takes the place of a tokenizer's `apply_chat_template`, so that markers stay text."""
    options |= {
        "tokenize": False,
        "return_dict": False,
        "tools": chats.cut_all(options.get("tools")),
    }
    tokens = torch.tensor([chats.encode(render(chats.cut(messages), **options))])
    return BatchEncoding({"input_ids": tokens, "attention_mask": torch.ones_like(tokens)})


def _render_parts(chats: Chats, render: Any, messages: list[Any], **options: Any) -> Any:
    """The same for a processor, which encodes the text itself, and so cannot keep a marker text."""
    if chats.cut(messages) != messages or chats.cut_all(tools := options.get("tools")) != tools:
        raise ValueError("a request to a multimodal model must hold none of its special tokens")
    return render(messages, **options)
