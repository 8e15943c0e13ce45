"""The GPT-2 demo, on a tiny model with random weights. Nothing here uses the network."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import demo
import model
import pytest
import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import GPT2Config, GPT2LMHeadModel

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("QUIP_BUILD", ROOT / "build")).resolve()


pytestmark = pytest.mark.filterwarnings(r"ignore:.*torch\.jit.* deprecated")

CONTEXT = 64
VOCABULARY = 300
PROSE = "“Café” costs €3,  they said.\nThe naïve ferry left at nine; it's late.\n\n" * 20


def make_checkpoint(folder, seed):
    """Saves a random GPT-2 in the published format, and returns it as transformers runs it."""
    torch.manual_seed(seed)
    shape = {"n_embd": 64, "n_layer": 2, "n_head": 4, "n_positions": CONTEXT}
    config = GPT2Config(vocab_size=VOCABULARY, bos_token_id=0, eos_token_id=0, **shape)
    reference = GPT2LMHeadModel(config).eval().requires_grad_(False)
    for parameter in reference.parameters():  # Biases and norms start as constants.
        parameter.add_(0.1 * torch.randn_like(parameter))
    reference.save_pretrained(folder)

    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(vocab_size=VOCABULARY, initial_alphabet=alphabet)
    tokenizer.train_from_iterator([PROSE], trainer)
    tokenizer.save(str(folder / "tokenizer.json"))
    return reference


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tiny", numbered=False)


@pytest.fixture(scope="module")
def reference(folder):
    return make_checkpoint(folder, seed=0)


@pytest.fixture(scope="module")
def tokenizer(folder, reference):
    return Tokenizer.from_file(str(folder / "tokenizer.json"))


def load(folder):
    return model.load(model.Config.read(folder / "config.json"), folder / "model.safetensors")


@pytest.fixture(scope="module")
def dense(folder, reference):
    model.export(load(folder), folder / "dense.pt")
    return folder / "dense.pt"


@pytest.fixture(scope="module")
def scripted(dense):
    return torch.jit.load(dense)


@pytest.fixture
def tokens():
    return torch.randint(VOCABULARY, (3, CONTEXT), generator=torch.Generator().manual_seed(1))


class TestModel:
    def test_matches_transformers(self, scripted, reference, tokens):
        torch.testing.assert_close(scripted(tokens), reference(tokens).logits, atol=1e-4, rtol=0)

    @pytest.mark.parametrize("steps", [[1] * 12, [7, 1, 1, 1], [5, 20, 1, CONTEXT - 26]])
    def test_matches_transformers_through_the_cache(self, scripted, reference, tokens, steps):
        tokens = tokens[:, : sum(steps)]
        cache = scripted.new_cache(len(tokens), CONTEXT).fill_(torch.nan)
        logits = [
            scripted(part, cache, sum(steps[:index]))
            for index, part in enumerate(tokens.split(steps, dim=1))
        ]
        expected = reference(tokens).logits
        torch.testing.assert_close(torch.cat(logits, dim=1), expected, atol=1e-4, rtol=0)

    def test_file_holds_the_weights_once_and_nothing_else(self, scripted, reference):
        assert scripted.lm_head.weight is scripted.wte.weight
        stored = {tensor.data_ptr(): tensor.numel() for tensor in scripted.state_dict().values()}
        assert sum(stored.values()) == reference.num_parameters()

    @pytest.mark.parametrize(
        ("capacity", "position", "message"),
        [
            (99, CONTEXT - 1, "within the context of 64, got 65"),
            (4, 3, "within the cache of 4, got 5"),
            (None, 3, "position must be 0 without a cache, got 3"),
        ],
    )
    def test_refuses_a_bad_position(self, scripted, tokens, capacity, position, message):
        cache = scripted.new_cache(3, capacity) if capacity else None
        with pytest.raises(torch.jit.Error, match=message):
            scripted(tokens[:, :2], cache, position)

    def test_refuses_another_architecture(self, tmp_path):
        (tmp_path / "config.json").write_text('{"model_type": "bert"}')
        with pytest.raises(ValueError, match="model_type must be 'gpt2', got 'bert'"):
            load(tmp_path)


class TestSampling:
    def test_is_seeded(self, folder, reference):
        first, again, other = (demo.sample(load(folder), 3, 8, seed) for seed in (0, 0, 1))
        assert first.equal(again)
        assert not first.equal(other)

    def test_packs_short_samples(self, folder, reference, monkeypatch):
        short = demo.sample(load(folder), 6, 8, seed=0)
        monkeypatch.setattr(demo, "SAMPLE_LENGTH", 8)
        assert demo.sample(load(folder), 2, 23, seed=0).equal(short.view(2, 24)[:, :23])

    def test_follows_the_models_distribution(self, folder, reference):
        samples = demo.sample(load(folder), demo.GROUP_SIZE + 1, CONTEXT, seed=0)
        assert samples.shape == (demo.GROUP_SIZE + 1, CONTEXT)
        log_p = reference(samples).logits[:, :-1].log_softmax(-1)
        entropy = -(log_p.exp() * log_p).sum(-1).mean()
        loss = -log_p.gather(2, samples[:, 1:, None]).mean()
        assert loss.item() == pytest.approx(
            entropy.item(), abs=0.06
        )  # The standard error is 0.016.


class TestText:
    def test_vocabulary_gives_back_the_bytes(self, tokenizer):
        data, lengths = demo.vocabulary(tokenizer)
        spellings = [bytes(part.tolist()) for part in data.split(lengths.tolist())]
        sample = PROSE + "".join(map(chr, range(0x200)))
        assert (
            b"".join(spellings[token] for token in tokenizer.encode(sample).ids) == sample.encode()
        )


class TestCache:
    def test_is_kept_until_the_weights_change(self, tmp_path):
        def prepare():
            paths = demo.prepare(str(tmp_path), tmp_path, sequences=5)
            return paths, {path.stat().st_mtime_ns for path in paths}

        make_checkpoint(tmp_path, seed=1)
        (_, calibration, held_out), times = prepare()
        batches = torch.load(calibration) + torch.load(held_out)
        assert [len(batch) for batch in batches] == [2, 2, 1, demo.HELD_OUT_SEQUENCES]
        assert len(torch.cat(batches).unique(dim=0)) == 5 + demo.HELD_OUT_SEQUENCES
        assert prepare()[1] == times
        make_checkpoint(tmp_path, seed=2)
        assert prepare()[1].isdisjoint(times)

    def test_an_interrupted_write_keeps_the_old_file(self, tmp_path):
        path = tmp_path / "file"
        path.write_text("old")
        with pytest.raises(KeyboardInterrupt), demo.whole_file(path) as partial:
            partial.write_text("half")
            raise KeyboardInterrupt
        assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def quip_gpt2(*arguments):
    command = [BUILD / "quip_gpt2", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=False)


def table(output):
    """The printed rows, by label."""
    rows = re.findall(r"^(\S.*?)((?: {2,}[\d.]+)+)$", output, re.MULTILINE)
    return {label: [float(cell) for cell in cells.split()] for label, cells in rows}


class TestProgram:
    def test_figures_match_transformers(self, tmp_path, dense, reference, tokens):
        other = make_checkpoint(tmp_path, seed=1)
        model.export(load(tmp_path), tmp_path / "other.pt")
        stream = torch.cat([tokens.flatten(), tokens.flatten().flip(0), tokens[0, :9]])
        result = quip_gpt2(
            *(dense, tmp_path / "other.pt", dense, "--rounds", 0, "--windows", 3),
            *("--held-out", demo.save([tokens[:2], tokens[2:]], tmp_path / "held-out.pt")),
            *("--text", demo.save([stream], tmp_path / "text.pt")),
        )
        assert result.returncode == 0, result.stderr
        rows = table(result.stdout)
        assert "tokens per second" not in rows

        log_p, log_q = (gpt2(tokens).logits.log_softmax(-1) for gpt2 in (reference, other))
        kl = (log_p.exp() * (log_p - log_q)).sum(-1).mean().item()
        agreement = 100 * (log_p.argmax(-1) == log_q.argmax(-1)).float().mean().item()
        assert rows["KL divergence (nats)"] == pytest.approx([0, kl, 0], abs=1e-4)
        assert rows["top-1 agreement (%)"] == pytest.approx([100, agreement, 100], abs=0.06)

        windows = stream[: 6 * CONTEXT].view(6, CONTEXT)[::2]
        expected = [g(windows, labels=windows).loss.exp().item() for g in (reference, other)]
        assert rows["perplexity"] == pytest.approx([*expected, expected[0]], rel=1e-4)

    def test_samples_likely_tokens_after_the_prompt(self, tmp_path, dense, reference):
        names = [f"{token} ".encode() for token in range(VOCABULARY)]
        data = torch.tensor(list(b"".join(names)), dtype=torch.uint8)
        vocabulary = demo.save([data, torch.tensor([*map(len, names)])], tmp_path / "numbers.pt")
        result = quip_gpt2(dense, "--vocabulary", vocabulary, "--prompt", "5,6,7", "--rounds", 0)
        written = re.search(r"writes:\n(.*)", result.stdout)[1]
        sample = torch.tensor([int(token) for token in written.split()])
        assert sample[:3].tolist() == [5, 6, 7]
        assert len(sample) == CONTEXT
        logits = reference(sample[None]).logits[0, 2:-1]
        ranks = (logits > logits.gather(1, sample[3:, None])).sum(1)
        assert 0 < ranks.max() < 40

    def test_prints_only_whole_characters(self, tmp_path, dense, tokenizer):
        vocabulary = demo.save(demo.vocabulary(tokenizer), tmp_path / "vocabulary.pt")
        prompt = tokenizer.encode("é😀\x1b").ids + tokenizer.encode("語").ids[:2]
        prompt = ",".join(map(str, prompt + tokenizer.encode("!").ids))
        result = quip_gpt2(dense, "--vocabulary", vocabulary, "--prompt", prompt, "--rounds", 0)
        assert "writes:\né😀\ufffd\ufffd!" in result.stdout

    @pytest.mark.parametrize(
        ("option", "content", "message"),
        [
            ("--text", [torch.tensor([1, VOCABULARY])], "tokens from 0 to 299, got 300"),
            ("--text", [torch.tensor([1])], "at least 2 tokens, got 1"),
            ("--held-out", [torch.ones(2, 8)], "must hold int64 tokens, got Float"),
            ("--held-out", {"tokens": 1}, "must be a list of tensors"),
            ("--", [torch.ones(1)], "must be a GPT-2 in TorchScript"),
        ],
    )
    def test_refuses_a_wrong_file(self, tmp_path, dense, option, content, message):
        torch.save(content, tmp_path / "wrong.pt")
        result = quip_gpt2(option, tmp_path / "wrong.pt", dense)
        assert result.returncode == 1
        assert message in result.stderr


class TestDemo:
    @pytest.fixture
    def build(self, tmp_path):
        for program in ("quip", "quip_gpt2"):
            (tmp_path / program).symlink_to(BUILD / program)
        return tmp_path

    @pytest.mark.parametrize("script", ["examples/gpt2/demo.py", "tests/released/gpt2_demo.py"])
    def test_runs_from_end_to_end(self, build, folder, reference, script, monkeypatch):
        monkeypatch.setenv("PYTHONPATH", str(ROOT / "examples/gpt2"), prepend=os.pathsep)
        (build / "text").write_bytes(PROSE.encode("utf-16"))
        command = [sys.executable, ROOT / script, "--build", build, "--model", folder]
        command += ["--bits", "4", "--sequences", "16", "--text", build / "text"]
        # A sampled token may be any byte.
        result = subprocess.run(
            command, capture_output=True, encoding="utf-8", errors="replace", check=False
        )
        assert result.returncode == 0, result.stderr

        for name in ("dense.pt", "4-bit.pt"):
            assert f"{name} writes:\n{demo.PROMPT}" in result.stdout
        assert re.search(r"^kernel: \w+", result.stdout, re.MULTILINE)
        assert json.loads((build / "demo" / "tiny" / "4-bit.json").read_text())
        rows = table(result.stdout)
        assert rows["file size (MB)"][1] < rows["file size (MB)"][0]
        assert len(rows["tokens per second"]) == 2
        assert 0 < rows["KL divergence (nats)"][1] < 0.1  # Two unrelated models are 0.7 apart.
        assert rows["perplexity over dense"][1] == pytest.approx(1, abs=0.1)

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            (["--bits", "5"], "--bits: invalid choice: '5'"),
            (["--bits", "two"], "--bits: invalid choice: 'two'"),
            (["--sequences", "0"], "--sequences: must be at least 1, got 0"),
            (["--text", "missing.txt"], "missing.txt: No such file"),
            (["--build", "missing"], "missing/quip does not exist"),
        ],
    )
    def test_refuses_before_any_work(self, build, folder, reference, capsys, arguments, message):
        with pytest.raises(SystemExit) as stop:
            demo.main(["--build", str(build), "--model", str(folder), *arguments])
        assert stop.value.code != 0
        assert message in f"{stop.value.code} {capsys.readouterr().err}"
        assert not (build / "demo").exists()
