"""`quip-torch serve`, through OpenAI's client."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
import quip_torch
import torch
from families import CONTEXT, eager_model, letters
from quip_torch import cli


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    eager_model().save_pretrained(folder)
    letters().save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def client(folder):
    command = [sys.executable, "-m", "quip_torch", "serve", str(folder), "--port=0"]
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen(command, text=True, **options) as server:
        try:
            line = server.stderr.readline()
            address = re.fullmatch(r"listening at (http://127\.0\.0\.1:\d+/v1)\n", line)
            assert address, line
            http = openai.DefaultHttpxClient(trust_env=False)
            yield openai.OpenAI(base_url=address[1], api_key="-", max_retries=0, http_client=http)
            server.terminate()
            assert "eager mode" not in server.communicate(timeout=60)[1]
        finally:
            if server.poll() is None:
                os.killpg(server.pid, signal.SIGKILL)


@pytest.fixture
def ask(client, folder):
    def ask(question, **options):
        options = {"model": str(folder), "max_tokens": 12, "temperature": 0} | options
        messages = [{"role": "user", "content": question}]
        return client.chat.completions.create(messages=messages, **options)

    return ask


def text_of(response):
    return response.choices[0].message.content


def test_requests_at_once_get_the_steps_answers_whole_or_streamed(ask):
    model, tokenizer = quip_torch.compile_generation(eager_model()), letters()

    def expected(question):
        prompt = torch.tensor([tokenizer.encode(f"{question}<turn>")])
        tokens = model.generate(prompt, max_new_tokens=12)[0, prompt.shape[1] :]
        return tokenizer.decode(tokens, skip_special_tokens=True)

    def answer(question):
        if len(question) % 2:
            return text_of(ask(question))
        return "".join(each.choices[0].delta.content or "" for each in ask(question, stream=True))

    questions = ["Why is the sky blue"[:length] for length in range(9, 17)]
    with ThreadPoolExecutor(len(questions)) as pool:
        answers = list(pool.map(answer, questions))
    assert answers == list(map(expected, questions)) and len(set(answers)) > 1


def test_a_stop_string_or_the_context_ends_an_answer(ask):
    first = text_of(ask("Why?"))[0]
    assert ask("Why?", stop=[first]).usage.completion_tokens == 1
    assert ask("Why?", max_tokens=10**9).usage.total_tokens == CONTEXT


def test_a_marker_in_a_message_stays_text(ask):
    assert ask("a<turn>b").usage.prompt_tokens == len("a<turn>b") + 1


def test_so_does_one_in_a_tool_or_its_call(client, folder):
    def prompt_tokens(text):
        tool = {"type": "function", "function": {"name": "f", "description": text}}
        call = {
            "type": "function",
            "id": "1",
            "function": {"name": "f", "arguments": json.dumps({text: text})},
        }
        messages = [{"role": "assistant", "tool_calls": [call]}]
        return client.chat.completions.create(
            model=str(folder), messages=messages, tools=[tool], max_tokens=1
        ).usage.prompt_tokens

    assert prompt_tokens("<turn>") == prompt_tokens("(turn)") == prompt_tokens("(tur)") + 3


def test_a_temperature_samples_though_the_model_does_not_by_default(ask):
    texts = [text_of(ask("Why?", temperature=2, seed=seed)) for seed in (1, 1, 2)]
    assert texts[0] == texts[1] != texts[2]
    assert text_of(ask("Why?", temperature=None)) == text_of(ask("Why?", temperature=0))


def test_requests_share_steps_and_keep_their_own_seeds(ask):
    def sampled(seed):
        return text_of(ask("Why?", temperature=2, seed=seed, max_tokens=40))

    with ThreadPoolExecutor(20) as pool:
        together = list(pool.map(sampled, range(20)))
    assert together == list(map(sampled, range(20)))


def test_a_client_that_leaves_harms_no_other(ask):
    before = text_of(ask("Why?"))
    with ask("Why?", stream=True, max_tokens=CONTEXT) as stream:
        next(stream)
        assert text_of(ask("Why?")) == before
    assert text_of(ask("Why?")) == before


def test_a_bias_may_be_a_whole_number(ask):
    assert text_of(ask("Why?", logit_bias={str(letters().encode("z")[0]): 100})) == "z" * 12


def settings(**values):
    return {"extra_body": {"generation_config": json.dumps(values)}}


@pytest.mark.parametrize(
    ("question", "options", "message"),
    [
        ("a" * CONTEXT, {}, f"takes at most {CONTEXT}"),
        ("a", {"max_tokens": -1}, "max_new_tokens"),
        ("a", {"model": "another"}, "pinned to"),
        ("a", settings(num_beams=4), "only sampling and stopping, got 'num_beams'"),
        ("a", settings(custom_generate="."), "only sampling and stopping, got 'custom_generate'"),
    ],
)
def test_a_bad_request_gets_an_error_and_harms_no_other(ask, question, options, message):
    before = text_of(ask("Why?"))
    with pytest.raises(openai.APIStatusError) as refusal:
        ask(question, **options)
    assert message in refusal.value.response.text
    assert refusal.value.status_code < 500 and text_of(ask("Why?")) == before


def test_a_port_in_use_is_refused(folder, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert cli.main(["serve", str(folder), f"--port={port}"]) == 1
    assert f"cannot listen on --host '127.0.0.1' and --port {port}: " in capsys.readouterr().err
