"""Prompts and replies to tokens and back, with or without a chat template."""

from collections.abc import Sequence
from typing import Any

from jinja2 import TemplateError
from transformers import PreTrainedTokenizerBase

from rlhfcomp.data.records import Message, Prompt
from rlhfcomp.errors import UserError

Tokens = tuple[int, ...]


def render_chat(tokenizer: PreTrainedTokenizerBase, prompt: Prompt, **options: Any) -> str:
    """Apply the chat template. If it refuses or drops the system role, that text opens the user's turn."""

    def render(conversation: Prompt) -> str:
        return tokenizer.apply_chat_template(conversation.as_dicts(), tokenize=False, **options)

    first = prompt.messages[0]
    try:
        text = render(prompt)
        if first.role != "system" or first.content.strip() in text:
            return text
    except TemplateError:
        pass
    try:
        return render(_fold_system(prompt))
    except TemplateError as error:
        raise UserError(
            f"The chat template of {tokenizer.name_or_path} refuses the prompt {prompt.text[:80]!r}: {error}. "
            "Correct the roles in that row."
        ) from error


def _fold_system(prompt: Prompt) -> Prompt:
    system, *rest = prompt.messages
    if system.role != "system" or not rest:
        return prompt
    return Prompt((Message(rest[0].role, f"{system.content}\n\n{rest[0].content}"), *rest[1:]))


class Template:
    """How one model reads a prompt and ends a reply."""

    def __init__(
        self,
        tokenizer: PreTrainedTokenizerBase,
        stop_ids: Sequence[int],
        use_chat_template: bool = True,
        system_prompt: str | None = None,
    ) -> None:
        self.tokenizer = tokenizer
        self.stop_ids = tuple(dict.fromkeys(stop_ids))
        self.is_chat = use_chat_template and bool(tokenizer.chat_template)
        self._system_prompt = system_prompt
        self._terminator = self._find_terminator()

    def encode_prompt(self, prompt: Prompt) -> Tokens:
        tokens = self._encode(self._render(prompt))
        if self.is_chat:  # A template writes its own special tokens.
            return tokens
        bos = self.tokenizer.bos_token_id
        wants_bos = self.tokenizer("a")["input_ids"][0] == bos
        return (bos, *tokens) if wants_bos and tokens[:1] != (bos,) else tokens

    def encode_reply(self, prompt: Prompt, reply: str) -> Tokens:
        """The tokens that follow `encode_prompt(prompt)`, with exactly one terminator."""
        context = self._render(prompt)
        if not self.is_chat and reply[:1].isalnum() and not context[-1:].isspace():
            reply = " " + reply
        head, whole = self._encode(context), self._encode(context + reply)
        if whole[: len(head)] == head:
            tokens = whole[len(head) :]
        else:
            # A token would span the seam. The context must not depend on the reply, so cut there. A line
            # break in front keeps tokenizers from adding the space that they put at the start of a text.
            seam, after = self._encode("\n"), self._encode("\n" + reply)
            tokens = after[len(seam) :] if after[: len(seam)] == seam else self._encode(reply)
        end = next((index for index, token in enumerate(tokens) if token in self.stop_ids), len(tokens))
        return (*(token for token in tokens[:end] if token != self.tokenizer.bos_token_id), *self._terminator)

    def decode_reply(self, context: Tokens, tokens: Tokens) -> str:
        """Decoded after the context's last tokens, because a leading space depends on what precedes it."""
        body = [token for token in tokens if token not in self.stop_ids]
        before, whole = self._decode(context[-4:]), self._decode([*context[-4:], *body])
        text = whole[len(before) :] if whole.startswith(before) else self._decode(body)
        return text.strip() if self.is_chat else text

    def _render(self, prompt: Prompt) -> str:
        if self._system_prompt is not None and prompt.messages[0].role != "system":
            prompt = Prompt((Message("system", self._system_prompt), *prompt.messages))
        if self.is_chat:
            return render_chat(self.tokenizer, prompt, add_generation_prompt=True)
        prompt = _fold_system(prompt)
        return prompt.text if prompt.is_plain else f"{prompt.text}\n\nAssistant:"

    def _find_terminator(self) -> Tokens:
        """Of several stop tokens, the one with which the template closes a turn."""
        if self.is_chat:
            exchange = Prompt((Message("user", "Question"), Message("assistant", "Answer")))
            closing = self._encode(render_chat(self.tokenizer, exchange).rpartition("Answer")[2])
            if stops := [token for token in closing if token in self.stop_ids]:
                return (stops[0],)
        return self.stop_ids[:1]

    def _encode(self, text: str) -> Tokens:
        return tuple(self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])

    def _decode(self, tokens: Sequence[int]) -> str:
        return self.tokenizer.decode(list(tokens), skip_special_tokens=True, clean_up_tokenization_spaces=False)
