"""The library's reader and writer beside the official ones, and checkpoints in shards."""

import json
import struct

import pytest
import torch

safetensors = pytest.importorskip("safetensors")
official = pytest.importorskip("safetensors.torch")

TYPES = [
    *("bool", "uint8", "uint16", "uint32", "uint64", "int8", "int16", "int32", "int64"),
    *("float16", "bfloat16", "float32", "float64", "complex64", "float4_e2m1fn_x2"),
    *("float8_e4m3fn", "float8_e4m3fnuz", "float8_e5m2", "float8_e5m2fnuz", "float8_e8m0fnu"),
]


@pytest.fixture
def read(library):
    return lambda path: dict(zip(*torch.ops.quip._read_checkpoint(str(path)), strict=True))


def contents(tensors):
    return {name: (t.dtype, t.shape, t.view(torch.uint8).tolist()) for name, t in tensors.items()}


def test_every_type_goes_both_ways(read, tmp_path):
    path, bits = tmp_path / "types.safetensors", torch.randint(2, (3, 16), dtype=torch.uint8)
    tensors = {name: bits.clone().view(getattr(torch, name)) for name in TYPES}
    official.save_file(tensors, path)
    assert contents(read(path)) == contents(tensors)
    torch.ops.quip._write_checkpoint(str(path), list(tensors), list(tensors.values()))
    assert contents(official.load_file(path)) == contents(read(path)) == contents(tensors)


def entry(begin, end, **fields):
    return {"dtype": "U8", "shape": [end - begin], "data_offsets": [begin, end], **fields}


WHOLE = json.dumps({"a": entry(0, 4)})


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (" \n" + WHOLE + "  ", None),
        ({"b": entry(2, 4), "none": entry(2, 2), "a": entry(0, 2, unknown=1)}, None),
        ({"a": entry(0, 4, dtype="BOOL"), "__metadata__": None}, None),
        ({"a": entry(0, 4), "__metadata__": {"text": '\\"' + "[" * 9999}}, None),
        ({"a": entry(0, 2), "b": entry(0, 2)}, "overlaps another"),
        ({"a": entry(0, 4), "none": entry(1, 1)}, "overlaps another"),
        ({"a": entry(1, 4)}, "follows bytes that belong to no tensor"),
        ({"a": entry(0, 3)}, "1 of its bytes belong to no tensor"),
        ({"a": entry(0, 5)}, "is cut short"),
        ({"a": entry(0, 4, shape=[4.0])}, "has no valid shape"),
        ({"a": entry(0, 4, dtype="U128")}, "has the unknown type 'U128'"),
        ({"a": entry(0, 4, dtype="F4", shape=[7])}, "has an odd row of 4-bit floats"),
        ({"a": entry(0, 4), "__metadata__": {"step": 1}}, "its metadata must hold only strings"),
        (WHOLE + "\0", "its header is damaged"),
        ("\ufeff" + WHOLE, "it is a file of another kind"),
    ],
)
def test_it_accepts_and_refuses_what_the_official_reader_does(read, tmp_path, header, cause):
    text = (header if isinstance(header, str) else json.dumps(header)).encode()
    path = tmp_path / "made.safetensors"
    path.write_bytes(struct.pack("<Q", len(text)) + text + bytes([0, 1, 2, 3]))
    if cause is None:
        values = [
            {n: t.tolist() for n, t in load(path).items()} for load in (read, official.load_file)
        ]
        assert values[0] == values[1]
        return
    with pytest.raises(safetensors.SafetensorError):
        official.load_file(path)
    with pytest.raises(ValueError, match=cause):
        read(path)


def test_shards_load_by_their_index_or_folder(read, tmp_path):
    tensors = {"a": torch.randn(2), "b": torch.randn(3)}
    index = tmp_path / "model.safetensors.index.json"

    def list_shards(**shards):
        index.write_text(json.dumps({"metadata": {}, "weight_map": shards}))

    for name, tensor in tensors.items():
        official.save_file({name: tensor}, tmp_path / f"{name}.safetensors")
    with pytest.raises(ValueError, match="must hold one safetensors file or index, got .* with 2"):
        read(tmp_path)
    list_shards(a="a.safetensors", b="b.safetensors")
    assert contents(read(index)) == contents(read(tmp_path)) == contents(tensors)

    official.save_file(tensors, tmp_path / "both.safetensors")
    for shard, cause in [
        ("a.safetensors", "'a.safetensors' has no tensor 'b'"),
        ("both.safetensors", "tensor 'a' is in two shards"),
        ("lost.safetensors", "lost.safetensors': No such file"),
        ("../b.safetensors", "is not a file beside it"),
    ]:
        list_shards(a="a.safetensors", b=shard)
        with pytest.raises(ValueError, match=cause):
            read(tmp_path)
