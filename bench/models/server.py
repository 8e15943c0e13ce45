"""`quip-torch serve`, through OpenAI's client, beside `generate` on the same prompts."""

import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import openai
import torch
import transformers

from experiments.rounds import medians, seconds_of

TOKENS = 128


@contextmanager
def _client(folder: Path) -> Iterator[Any]:
    command = [sys.executable, "-m", "quip_torch", "serve", str(folder), "--port=0"]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            assert server.stderr is not None
            line = next((own for own in server.stderr if own.startswith("listening at")), None)
            if line is None:
                raise ValueError(f"the server must start for {folder}, got its end")
            http = openai.DefaultHttpxClient(trust_env=False)
            yield openai.OpenAI(base_url=line.split()[-1], api_key="-", http_client=http)
        finally:
            server.terminate()


def shares(model: Any, folder: Path, rounds: int) -> Iterator[tuple[str, float]]:
    """The server's speed over that of `generate`, from the prompts to the last token. Neither may
    choose an end token."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    chats = [[{"role": "user", "content": f"Tell story {index}."}] for index in range(8)]
    prompts = tokenizer.apply_chat_template(
        chats, add_generation_prompt=True, return_tensors="pt", return_dict=False
    )
    assert isinstance(prompts, torch.Tensor)
    settings = {"generation_config": f'{{"min_new_tokens": {TOKENS}}}'}

    def ask(stream: bool, chat: Any) -> None:
        options = {"max_tokens": TOKENS, "temperature": 0, "extra_body": settings}
        answer = client.chat.completions.create(
            model=str(folder), messages=chat, stream=stream, **options
        )
        if stream:
            list(answer)

    def served(count: int, stream: bool) -> None:
        list(pool.map(partial(ask, stream), chats[:count]))

    def own(count: int) -> None:
        ends = {"eos_token_id": tokenizer.eos_token_id, "pad_token_id": 0}
        model.generate(prompts[:count], min_new_tokens=TOKENS, max_new_tokens=TOKENS, **ends)

    with _client(folder) as client, ThreadPoolExecutor(len(chats)) as pool:
        served(len(chats), stream=True)  # It waits for the model.
        for count, title in ((1, "one request"), (len(chats), "eight at once")):
            runs = partial(own, count), partial(served, count, False), partial(served, count, True)
            plain, whole, streamed = medians(seconds_of, runs, rounds)
            yield title, plain / whole
            yield f"{title}, streamed", plain / streamed
