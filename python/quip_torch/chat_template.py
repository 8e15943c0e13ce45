"""What a tokenizer's chat template writes around each turn, learned by rendering it."""

from typing import NamedTuple

from quip_torch.language_model import LanguageModel, Tokenizer, encoder

Message = dict[str, str]  # Its role and its content.


def has_template(tokenizer: Tokenizer) -> bool:
    return bool(getattr(tokenizer, "chat_template", None))


def render(tokenizer: Tokenizer, messages: list[Message]) -> str:
    """The conversation, up to the point where the model's next answer begins."""
    try:
        text: str = tokenizer.apply_chat_template(
            messages, tokenize=False, add_generation_prompt=True
        )
    except Exception as error:  # A template is a program, and may raise anything.
        raise ValueError(f"the chat template refuses the conversation: {error}") from error
    return text


def prompt_tokens(tokenizer: Tokenizer, messages: list[Message]) -> list[int]:
    return encoder(tokenizer)(render(tokenizer, messages))


class Markers(NamedTuple):
    """A conversation reads: opening, question, to_answer, answer, to_question, question, ..."""

    opening: str  # It includes the template's own system prompt, if there is one.
    to_answer: str
    to_question: str

    @classmethod
    def of(cls, tokenizer: Tokenizer) -> "Markers":
        turns = {"QuipAsks": "user", "QuipAnswers": "assistant", "QuipAsksAgain": "user"}
        messages = [{"role": role, "content": content} for content, role in turns.items()]
        # The first answer's marker comes from a rendering of its own, because a template may open
        # a new answer in another way than a past one, such as with a tag for thinking.
        opening, asked, to_answer = render(tokenizer, messages[:1]).partition("QuipAsks")
        rest = render(tokenizer, messages).partition("QuipAnswers")[2]
        to_question, asked_again, _ = rest.partition("QuipAsksAgain")
        if not (asked and asked_again):
            raise ValueError("the chat template must write every turn, but it leaves one out")
        return cls(opening, to_answer, to_question)


def end_tokens(model: LanguageModel, tokenizer: Tokenizer, marker: str) -> list[int]:
    """The tokens that end a turn which `marker` follows. A model's settings often omit one."""
    configured = model.generation_config.eos_token_id
    ends = [*(configured if isinstance(configured, list) else [configured]), tokenizer.eos_token_id]
    special = {*tokenizer.all_special_ids, *tokenizer.added_tokens_decoder}
    ends += [token for token in encoder(tokenizer)(marker.lstrip()) if token in special][:1]
    return sorted({token for token in ends if token is not None})


def answer_end_tokens(model: LanguageModel, tokenizer: Tokenizer) -> list[int]:
    try:
        marker = Markers.of(tokenizer).to_question
    except ValueError:  # The template may still serve for a single question.
        marker = ""
    return end_tokens(model, tokenizer, marker)
