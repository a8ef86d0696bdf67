"""One completion from the server, with retries and with each provider's errors classified."""

import asyncio
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

import openai

from rlhfcomp.config.addresses import read_api_key
from rlhfcomp.data.records import Prompt
from rlhfcomp.errors import UserError, suggest
from rlhfcomp.judges.both_orders import Unreadable
from rlhfcomp.judges.http.faults import (
    FAULTS_OF_A_PAIR,
    Fault,
    classify,
    names_a_bad_key,
    retry_delay_in,
    seconds_to_wait,
)
from rlhfcomp.judges.protocol import Match
from rlhfcomp.judges.settings import USUAL_KEY_VARIABLE, HttpSettings
from rlhfcomp.progress import say

_SECONDS_FOR_THE_CHECK = 10
_FILTER_REASONS = ("content_filter", "safety", "prohibited_content", "recitation", "refusal")
_LIKELIEST_TOKENS = 5
_HARMLESS = Match(Prompt.from_text("Say hello."), "Hello.", "Hello there.")


@dataclass(frozen=True)
class Completion:
    text: str
    hit_token_limit: bool
    prompt_tokens: int
    completion_tokens: int
    """Both counts are 0 where the server reports none."""
    alternatives: Sequence[tuple[str, Mapping[str, float]]]
    """Each token that was written, with the log-probabilities of the likeliest in its place, if they were sent."""


@dataclass(frozen=True)
class _Failure:
    """A request that gave no completion."""

    fault: Fault
    cause: str
    """Completes 'The server …', and ends with the fix."""
    body: str = ""
    retry_after: str | None = None
    may_be_the_pair: bool = False
    """Whether this question alone might cause it."""


class Client:
    def __init__(self, settings: HttpSettings) -> None:
        self._settings = settings
        self._server = f"The judge's server at {settings.base_url}"
        self._key = read_api_key(settings.api_key_env, "judge", required=settings.api_key_env != USUAL_KEY_VARIABLE)
        # The library insists on a key. Its own retries would also wait on a quota that is used up.
        self._api = openai.AsyncOpenAI(
            base_url=settings.base_url, api_key=self._key or "none", max_retries=0, timeout=None
        )
        self._options: dict[str, Any] = {"temperature": 0, "max_tokens": settings.max_tokens}
        if settings.question:
            self._options |= {"top_logprobs": _LIKELIEST_TOKENS, "logprobs": True}
        self.retries = self.probes = 0

    async def check(self) -> None:
        """Try the address and the key on the list of models, which is free. A server need not have one."""
        try:
            async with asyncio.timeout(min(self._settings.timeout, _SECONDS_FOR_THE_CHECK)):
                listing = await self._api.models.with_raw_response.list()
            names = [str(model["id"]) for model in json.loads(listing.text)["data"]]
        except openai.APIConnectionError as error:
            raise UserError(f"{self._server} {self._unreachable(error)}") from None
        except openai.APIStatusError as error:
            # A key may be allowed to chat, yet not to list models, so only a chat request decides. That costs
            # money if the key works, so it is sent ahead of the run only if the key is likely to fail.
            if (error.status_code == 401 and not self._key) or names_a_bad_key(error.response.text):
                failure = await self._probe()
                if failure and failure.fault is Fault.KEY:
                    raise UserError(f"{self._server} {failure.cause}") from None
        except (TimeoutError, ValueError, LookupError, TypeError):
            pass
        else:
            # Not an error: many servers take names that they do not list.
            if names and (model := self._settings.model) not in names:
                say(f"{self._server} does not list the model '{model}'. {self.quote(suggest(model, names))}")

    async def complete(self, question: str) -> Completion | Unreadable:
        """A fault of this question costs only its answer. A fault of the server or the account stops the run."""
        failures, server_works = 0, False
        while isinstance(outcome := await self._attempt(question), _Failure):
            failures += 1
            if outcome.fault in FAULTS_OF_A_PAIR or (server_works and outcome.may_be_the_pair):
                return Unreadable(f"{self._server} {outcome.cause}", is_refusal=outcome.fault is Fault.FILTERED)
            if outcome.fault is Fault.TRANSIENT and failures <= self._settings.retries:
                await asyncio.sleep(seconds_to_wait(failures, outcome.retry_after))
            elif outcome.may_be_the_pair and await self._probe() is None:
                server_works = True  # It may only just have come back, so the question gets one more try.
            else:
                tries = f"failed on try {failures} too. It " if outcome.fault is Fault.TRANSIENT else ""
                raise UserError(f"{self._server} {tries}{outcome.cause}")
            self.retries += 1
        return outcome

    async def close(self) -> None:
        await self._api.close()

    def quote(self, text: str) -> str:
        """A server's words, fit to print. Some servers repeat the key that they were sent."""
        hidden = text.replace(self._key, "[key]") if self._key else text
        line = " ".join("".join(c if c.isprintable() else " " for c in hidden).split())
        return line if len(line) <= 300 else f"{line[:200]} … {line[-100:]}"

    async def _probe(self) -> _Failure | None:
        """Ask a harmless question, to tell a fault of the server from a fault of one pair."""
        self.probes += 1
        outcome = await self._attempt(self._settings.asked.about(_HARMLESS))
        return outcome if isinstance(outcome, _Failure) else None

    async def _attempt(self, question: str) -> Completion | _Failure:
        options = dict(self._options)
        try:
            # The library's time-out is for each read, which a server that trickles would never reach.
            async with asyncio.timeout(self._settings.timeout):
                response = await self._api.chat.completions.with_raw_response.create(
                    model=self._settings.model, messages=[{"role": "user", "content": question}], **options
                )
        except TimeoutError:
            fix = "Raise judge.timeout, or lower judge.concurrency."
            return _Failure(Fault.TRANSIENT, f"timed out after {self._settings.timeout:g} seconds. {fix}")
        except openai.APIConnectionError as error:
            return _Failure(Fault.TRANSIENT, self._unreachable(error))
        except openai.APIStatusError as error:
            outcome: Completion | _Failure = self._failure(
                error.status_code, error.response.text, error.response.headers
            )
        else:
            outcome = self._read(response.text, response.headers)
        if (
            isinstance(outcome, _Failure)
            and outcome.fault is Fault.REFUSED
            and self._drop_refused_option(options, outcome.body)
        ):
            return await self._attempt(question)
        return outcome

    def _read(self, text: str, headers: Mapping[str, str]) -> Completion | _Failure:
        """An answer with status 200, which may still hold an error."""
        try:
            body = _json_object(text)
            choice = (body.get("choices") or [{}])[0]
            reason = str(choice.get("finish_reason") or "")
            if reason.lower().startswith(_FILTER_REASONS):
                return _Failure(Fault.FILTERED, f"ended with '{self.quote(reason)}'. {self._advice(Fault.FILTERED)}")
            if (error := body.get("error") or choice.get("error")) or reason == "error":
                error = error or {"message": f"finish_reason: error ({choice.get('native_finish_reason')})"}
                code = str(error.get("code")) if isinstance(error, dict) else ""
                status = int(code) if re.fullmatch(r"[45]\d\d", code) else HTTPStatus.BAD_GATEWAY.value
                return self._failure(status, json.dumps({"error": error}), headers)
            return _parse_completion(choice, body.get("usage") or {})
        except (ValueError, LookupError, TypeError, AttributeError):
            cause = f"sent '{self.quote(text)}', which is no chat completion. Check judge.base_url."
            return _Failure(Fault.TRANSIENT, cause, may_be_the_pair=True)

    def _failure(self, status: int, body: str, headers: Mapping[str, str]) -> _Failure:
        fault = classify(status, body)
        return _Failure(
            fault,
            f"answered {status}: '{self.quote(_message_in(body))}'. {self._advice(fault)}",
            body,
            retry_after=headers.get("retry-after") or retry_delay_in(body),
            may_be_the_pair=fault is Fault.REFUSED or status == 403 or (fault is Fault.TRANSIENT and status >= 500),
        )

    def _drop_refused_option(self, sent: dict[str, Any], complaint: str) -> bool:
        """Stop sending an option that the server names. Another request may have done so already."""
        refused = next((name for name in sent if name in complaint.lower()), None)
        if refused is not None and refused in self._options:
            value = self._options.pop(refused)
            if refused == "max_tokens":
                self._options["max_completion_tokens"] = value
            else:
                if refused == "logprobs":  # The count means nothing without it.
                    self._options.pop("top_logprobs", None)
                say(f"{self._server} refuses '{refused}', so its own default applies.")
        return refused is not None

    def _advice(self, fault: Fault) -> str:
        variable = self._settings.api_key_env
        return {
            Fault.TRANSIENT: "Try again later, or lower judge.concurrency.",
            Fault.KEY: f"Check the API key in {variable}." if self._key else f"Set {variable} to an API key.",
            Fault.QUOTA: "The account's quota is used up. Add credit, and run again.",
            Fault.NOT_FOUND: "Check judge.model, and judge.base_url, which usually ends in /v1.",
            Fault.TOO_LONG: "Give the server a longer context, or lower judge.max_tokens.",
            Fault.OUTPUT_LIMIT: "The model was still reasoning. Raise judge.max_tokens.",
            Fault.FILTERED: "Its content filter stopped the pair.",
            Fault.REFUSED: "Check judge.model, and the server's log.",
        }[fault]

    def _unreachable(self, error: openai.APIConnectionError) -> str:
        cause = self.quote(str(error.__cause__ or "") or str(error)).rstrip(".")
        return f"cannot be reached: {cause}. Check that it is running, and check judge.base_url."


def _json_object(text: str) -> Any:
    body = json.loads(text)
    return body[0] if isinstance(body, list) else body  # Gemini wraps its errors in a list.


def _message_in(text: str) -> str:
    try:
        body = _json_object(text)
        error = body.get("error", body)
        return str(error.get("message") or error.get("detail") or text)
    except (ValueError, LookupError, AttributeError):
        return text


def _parse_completion(choice: dict[str, Any], usage: dict[str, Any]) -> Completion:
    # Gemini leaves the message out when the answer ended before any text.
    message = choice.get("message") or {} if choice.get("finish_reason") else choice["message"]
    content = message.get("content") or ""
    if not isinstance(content, str):  # A list of parts, with any reasoning in parts of another type.
        content = "".join(part["text"] for part in content if part["type"] == "text")
    return Completion(
        content,
        hit_token_limit=choice.get("finish_reason") == "length",
        prompt_tokens=int(usage.get("prompt_tokens") or 0),
        completion_tokens=int(usage.get("completion_tokens") or 0),
        alternatives=[
            (token["token"], {other["token"]: float(other["logprob"]) for other in token.get("top_logprobs") or ()})
            for token in (choice.get("logprobs") or {}).get("content") or ()
        ],
    )
