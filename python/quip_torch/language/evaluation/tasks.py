"""The files of the zero-shot tasks, read into the prompts that lm-evaluation-harness uses."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from quip_torch.language.data.documents import string_field
from quip_torch.language.text import read_records, read_text


class Question(NamedTuple):
    """Each choice continues the context after a space. A single choice is a word to predict."""

    context: str
    choices: tuple[str, ...]
    answer: int


def read_task(name: str, path: Path) -> list[Question]:
    """The questions of the task `name`, one of TASKS, from its JSON Lines file."""
    if name not in TASKS:
        raise ValueError(f"the task must be one of {', '.join(TASKS)}, got {name!r}")
    return TASKS[name](Path(path))


def _read_lambada(path: Path) -> list[Question]:
    def parse(record: dict[str, Any]) -> Question:
        context, _, word = string_field(record, "text").strip(" ").rpartition(" ")
        if not context.strip():
            raise ValueError(f'"text" must have two words or more, got {word!r:.40}')
        return Question(context, (word,), 0)

    return read_records(path, parse)


def _read_piqa(path: Path) -> list[Question]:
    """The labels are in the records, or as the authors publish them: in NAME-labels.lst."""

    def parse(record: dict[str, Any]) -> tuple[str, tuple[str, ...], object]:
        choices = (string_field(record, "sol1"), string_field(record, "sol2"))
        return _prompt(string_field(record, "goal")), choices, record.get("label")

    records = read_records(path, parse)
    source, labels = path, [label for *_, label in records]
    if all(label is None for label in labels):
        source = path.with_name(f"{path.stem}-labels.lst")
        if not source.exists():
            raise ValueError(f'{path} has no field "label", and there is no {source} beside it')
        labels = [*read_text(source).split()]
        if len(labels) != len(records):
            raise ValueError(f"{source} has {len(labels)} labels for {len(records)} questions")

    questions: list[Question] = []
    for (context, choices, _), label in zip(records, labels, strict=True):
        if str(label) not in ("0", "1"):
            raise ValueError(f"{source}: label {len(questions) + 1} must be 0 or 1, got {label}")
        questions.append(Question(context, choices, int(str(label))))
    return questions


def _read_arc(path: Path) -> list[Question]:
    """The Hugging Face layout, or the authors', where the question holds its choices."""

    def parse(record: dict[str, Any]) -> Question:
        if isinstance(question := record["question"], dict):
            stem, choices = string_field(question, "stem"), question["choices"]
        else:
            stem, columns = string_field(record, "question"), record["choices"]
            if not isinstance(columns, dict):
                raise ValueError('"choices" must be an object with the lists "label" and "text"')
            pairs = zip(columns["label"], columns["text"], strict=True)
            choices = [{"label": label, "text": text} for label, text in pairs]
        labels, key = [str(choice["label"]) for choice in choices], str(record["answerKey"])
        if key not in labels or len(labels) < 2:
            raise ValueError(f'"answerKey" must be one of two or more labels {labels}, got {key!r}')
        texts = tuple(string_field(choice, "text") for choice in choices)
        return Question(_prompt(stem), texts, labels.index(key))

    return read_records(path, parse)


def _prompt(question: str) -> str:
    return f"Question: {question}\nAnswer:"


TASKS: dict[str, Callable[[Path], list[Question]]] = {
    "lambada": _read_lambada,
    "piqa": _read_piqa,
    "arc_easy": _read_arc,
}
