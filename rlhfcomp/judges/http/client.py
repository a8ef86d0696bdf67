"""One completion from the server, through whatever faults can be got round."""

import asyncio
import json
import os
from dataclasses import dataclass
from typing import Any

import openai

from rlhfcomp.errors import UserError, suggest
from rlhfcomp.judges.both_orders import Unreadable
from rlhfcomp.judges.http.faults import Fault, classify, seconds_to_wait
from rlhfcomp.judges.settings import USUAL_KEY_VARIABLE, HttpSettings
from rlhfcomp.progress import say

_SECONDS_FOR_THE_CHECK = 10


@dataclass(frozen=True)
class Completion:
    text: str
    hit_token_limit: bool
    prompt_tokens: int
    completion_tokens: int
    """Both counts are 0 where the server reports none."""


class _PassingFault(Exception):
    def __init__(self, cause: str, retry_after: str | None = None) -> None:
        super().__init__(cause)
        self.retry_after = retry_after


class Client:
    def __init__(self, settings: HttpSettings) -> None:
        self._settings = settings
        self._server = f"The judge's server at {settings.base_url}"
        self._key = _read_key(settings.api_key_env)
        # The library insists on a key. Its own retries would also wait on a quota that is used up.
        self._api = openai.AsyncOpenAI(
            base_url=settings.base_url, api_key=self._key or "none", max_retries=0, timeout=None
        )
        self._options: dict[str, Any] = {"temperature": 0, "max_tokens": settings.max_tokens}
        self.retries = 0

    async def check(self) -> None:
        """Try the address and the key on the list of models, which is free. A server need not have one."""
        try:
            async with asyncio.timeout(min(self._settings.timeout, _SECONDS_FOR_THE_CHECK)):
                listing = await self._api.models.with_raw_response.list()
            names = [str(model["id"]) for model in json.loads(listing.text)["data"]]
        except openai.APIConnectionError as error:
            raise UserError(f"{self._server} {self._unreachable(error)}") from None
        except openai.APIStatusError as error:
            # A key may be allowed to chat, yet not to list models.
            if error.status_code == 401 and "scope" not in error.response.text:
                raise self._refusal(Fault.KEY, error) from None
        except (TimeoutError, ValueError, LookupError, TypeError):
            pass
        else:
            # Not an error: many servers take names that they do not list.
            if names and (model := self._settings.model) not in names:
                say(f"{self._server} does not list the model '{model}'. {self.quote(suggest(model, names))}")

    async def complete(self, question: str) -> Completion | Unreadable:
        failures = 0
        while True:
            try:
                return await self._attempt(question)
            except _PassingFault as fault:
                failures += 1
                if failures > self._settings.retries:
                    raise UserError(f"{self._server} failed on try {failures} too. It {fault}") from None
                self.retries += 1
                await asyncio.sleep(seconds_to_wait(failures, fault.retry_after))

    async def close(self) -> None:
        await self._api.close()

    def quote(self, text: str) -> str:
        """A server's words, fit to print. Some servers repeat the key that they were sent."""
        hidden = text.replace(self._key, "[key]") if self._key else text
        line = " ".join("".join(c if c.isprintable() else " " for c in hidden).split())
        return line if len(line) <= 300 else f"{line[:200]} … {line[-100:]}"

    async def _attempt(self, question: str) -> Completion | Unreadable:
        options = dict(self._options)
        try:
            # The library's time-out is for each read, which a server that trickles would never reach.
            async with asyncio.timeout(self._settings.timeout):
                response = await self._api.chat.completions.with_raw_response.create(
                    model=self._settings.model, messages=[{"role": "user", "content": question}], **options
                )
        except TimeoutError:
            raise _PassingFault(
                f"timed out after {self._settings.timeout:g} seconds. Raise judge.timeout, or lower judge.concurrency."
            ) from None
        except openai.APIConnectionError as error:
            raise _PassingFault(self._unreachable(error)) from None
        except openai.APIStatusError as error:
            fault = classify(error.status_code, error.response.text)
            if fault is Fault.REFUSED and self._give_way(options, error.response.text):
                return await self._attempt(question)
            if fault in (Fault.TOO_LONG, Fault.FILTERED):  # Other pairs may still pass.
                return Unreadable(str(self._refusal(fault, error)))
            if fault is Fault.PASSING:
                cause = f"answered {self._said(error)}. Try again later, or lower judge.concurrency."
                raise _PassingFault(cause, error.response.headers.get("retry-after")) from None
            raise self._refusal(fault, error) from None
        try:
            return _parse_completion(json.loads(response.text))
        except (ValueError, LookupError, TypeError, AttributeError):
            cause = f"sent '{self.quote(response.text)}', which is no chat completion. Check judge.base_url."
            raise _PassingFault(cause) from None

    def _give_way(self, sent: dict[str, Any], complaint: str) -> bool:
        """Stop sending an option that the server names. Another request may have done so already."""
        refused = next((name for name in sent if name in complaint.lower()), None)
        if refused is not None and refused in self._options:
            value = self._options.pop(refused)
            if refused == "max_tokens":
                self._options["max_completion_tokens"] = value
            else:
                say(f"{self._server} refuses '{refused}', so its own default applies.")
        return refused is not None

    def _refusal(self, fault: Fault, error: openai.APIStatusError) -> UserError:
        variable = self._settings.api_key_env
        advice = {
            Fault.KEY: f"Check the API key in {variable}." if self._key else f"Set {variable} to an API key.",
            Fault.QUOTA: "The account's quota is used up. Add credit, and run again.",
            Fault.NOT_FOUND: "Check judge.model, and judge.base_url, which usually ends in /v1.",
            Fault.TOO_LONG: "Give the server a longer context, or lower judge.max_tokens.",
            Fault.FILTERED: "Its content filter stopped the pair.",
        }.get(fault, "Check judge.model, and the server's log.")
        return UserError(f"{self._server} answered {self._said(error)}. {advice}")

    def _said(self, error: openai.APIStatusError) -> str:
        body = error.body if isinstance(error.body, dict) else {}
        message = body.get("message") or body.get("detail") or error.response.text
        return f"{error.status_code}: '{self.quote(str(message))}'"

    def _unreachable(self, error: openai.APIConnectionError) -> str:
        cause = self.quote(str(error.__cause__ or "") or str(error)).rstrip(".")
        return f"cannot be reached: {cause}. Check that it is running, and check judge.base_url."


def _read_key(variable: str) -> str:
    key = os.environ.get(variable, "").strip()
    if not key and variable != USUAL_KEY_VARIABLE:
        raise UserError(f"The environment variable {variable} (judge.api_key_env) is not set. Put the key in it.")
    if not (key.isascii() and key.isprintable()):
        raise UserError(f"The key in {variable} holds a line break or a character outside ASCII. Set it again.")
    return key


def _parse_completion(body: Any) -> Completion:
    choice, usage = body["choices"][0], body.get("usage") or {}
    content = choice["message"].get("content") or ""
    if not isinstance(content, str):  # A list of parts, with any reasoning in parts of another type.
        content = "".join(part["text"] for part in content if part["type"] == "text")
    return Completion(
        content,
        hit_token_limit=choice.get("finish_reason") == "length",
        prompt_tokens=int(usage.get("prompt_tokens") or 0),
        completion_tokens=int(usage.get("completion_tokens") or 0),
    )
