"""A small model for each kind of weight. A case builds its model and the model's arguments."""

import torch
from torch import nn
from torch.nn import functional


class Functional(nn.Module):
    """Gives a child's weight to a function with a bias of its own, as BEiT does."""

    def __init__(self):
        super().__init__()
        self.qkv, self.out = nn.Linear(64, 192, bias=False), nn.Linear(192, 64)
        self.q_bias = nn.Parameter(torch.randn(192))

    def forward(self, x):
        x = functional.linear(x, weight=self.qkv.weight, bias=self.q_bias).tanh()
        return functional.linear(x, self.out.weight, self.out.bias) + x @ self.out.weight.t()


class EditedBias(nn.Module):
    """Gives a child's weight to a function with a changed copy of its bias, as Swin V2 does."""

    def __init__(self):
        super().__init__()
        self.qkv = nn.Linear(64, 192)
        nn.init.normal_(self.qkv.bias)

    def forward(self, x):
        bias = self.qkv.bias.clone()
        bias[64:128].zero_()
        return functional.linear(x, self.qkv.weight, bias)


class Loose(nn.Module):
    """Plain parameters: one each way round, and one that is only added."""

    def __init__(self):
        super().__init__()
        self.up, self.down = nn.Parameter(torch.randn(64, 64)), nn.Parameter(torch.randn(64, 64))
        self.positions = nn.Parameter(torch.randn(20, 64))

    def forward(self, x):
        return functional.linear(x + self.positions, self.up).relu() @ self.down


class Cast(nn.Linear):
    gain = 2.0

    def forward(self, input):
        return self.gain * (input @ self.weight.to(input.dtype).T + self.bias)


class Scaled(nn.Embedding):
    def forward(self, input):
        return super().forward(input) * 8


class PaddedByHand(nn.Conv2d):
    def forward(self, input):
        return functional.conv2d(functional.pad(input, (0, 1, 0, 1)), self.weight, self.bias, 2)


class Tied(nn.Module):
    """A head that is tied to an embedding with a forward of its own, as in Gemma."""

    def __init__(self):
        super().__init__()
        self.embedding, self.head = Scaled(100, 64), nn.Linear(64, 100, bias=False)
        self.head.weight = self.embedding.weight

    def forward(self, ids):
        return self.head(self.embedding(ids).tanh())


class Shared(nn.Module):
    """Two embeddings of one table, and no head, as in T5's encoder."""

    def __init__(self):
        super().__init__()
        self.shared, self.tokens = nn.Embedding(100, 64), nn.Embedding(100, 64)
        self.tokens.weight = self.shared.weight

    def forward(self, ids):
        return self.tokens(ids)


class First(nn.Module):
    """Keeps the first of a module's results."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, *arguments):
        return self.inner(*arguments)[0]


def floats(*shapes):
    return lambda: tuple(torch.randn(shape) + 0.5 for shape in shapes)


def ids():
    return (torch.randint(100, (8, 20)),)


def encoder():
    return nn.TransformerEncoder(nn.TransformerEncoderLayer(64, 4, 96, batch_first=True), 2)


SEQUENCES, IMAGES = (8, 20, 64), (8, 16, 9, 9)
# Each has the model, its arguments, and the names of the layers that are quantized.
CASES = {
    "attention": (
        lambda: First(nn.MultiheadAttention(64, 4, add_bias_kv=True)),
        floats(SEQUENCES, SEQUENCES, SEQUENCES),
        [f"inner.{name}_proj" for name in ("q", "k", "v", "out")],
    ),
    "encoder": (
        encoder,
        floats(SEQUENCES),
        [
            f"layers.{index}.{name}"
            for index in range(2)
            for name in ("linear1", "linear2", *(f"self_attn.{p}_proj" for p in [*"qkv", "out"]))
        ],
    ),
    "functional": (Functional, floats(SEQUENCES), ["qkv", "out"]),
    "edited bias": (EditedBias, floats(SEQUENCES), ["qkv"]),
    "loose": (Loose, floats(SEQUENCES), ["up", "down"]),
    "linear subclass": (lambda: nn.Sequential(Cast(64, 80)), floats(SEQUENCES), ["0"]),
    "embedding": (lambda: nn.Sequential(nn.Embedding(100, 64)), ids, ["0"]),
    "bag": (lambda: nn.Sequential(nn.EmbeddingBag(100, 64)), ids, ["0"]),
    "embedding subclass": (lambda: nn.Sequential(Scaled(100, 64)), ids, ["0"]),
    "tied subclass": (Tied, ids, ["head"]),
    "shared table": (Shared, ids, ["shared"]),
    "conv1d": (lambda: nn.Sequential(nn.Conv1d(20, 64, 3, 2, 1)), floats(SEQUENCES), ["0"]),
    "conv2d": (lambda: nn.Sequential(nn.Conv2d(16, 64, 3, padding=1)), floats(IMAGES), ["0"]),
    "conv subclass": (lambda: nn.Sequential(PaddedByHand(16, 64, 3)), floats(IMAGES), ["0"]),
    "lstm": (lambda: First(nn.LSTM(64, 48)), floats(SEQUENCES), ["inner.ih_l0", "inner.hh_l0"]),
    "gru": (lambda: First(nn.GRU(64, 48)), floats(SEQUENCES), ["inner.ih_l0", "inner.hh_l0"]),
}
