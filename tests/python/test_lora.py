import re
import runpy

import pytest
import quip_torch
import torch
from tiny_language_model import PROSE, VOCABULARY, make_model, make_tokenizer


@pytest.mark.parametrize("program", ["examples/lora/train.py", "tests/released/lora_train.py"])
def test_the_example_lowers_the_held_out_loss_of_a_2_bit_model(program, root, tmp_path, capsys):
    model = make_model()
    quip_torch.quantize(model, torch.randint(VOCABULARY, (16, 16)), bits=2)
    model.save_pretrained(tmp_path / "model")
    make_tokenizer().save_pretrained(tmp_path / "model")
    (tmp_path / "train.txt").write_text(PROSE[: len(PROSE) // 2])
    (tmp_path / "test.txt").write_text(PROSE[len(PROSE) // 2 :])

    words = "{0}/model --train {0}/train.txt --held-out {0}/test.txt --output {0}/adapter"
    main = runpy.run_path(f"{root}/{program}")["main"]
    main([word.format(tmp_path) for word in words.split()] + ["--length=16", "--steps=40"])
    before, after = map(float, re.findall(r"held-out loss \w+: (.*)", capsys.readouterr().out))
    assert after < before - 0.05
    assert (tmp_path / "adapter/adapter_model.safetensors").exists()
