"""The `sampler` section of a recipe. This file needs no torch."""

from typing import Annotated, Literal

from pydantic import Field

from rlhfcomp.config.addresses import BaseUrl, VariableName
from rlhfcomp.config.settings import Settings

USUAL_KEY_VARIABLE = "VLLM_API_KEY"


class InProcessSettings(Settings):
    kind: Literal["in_process"] = "in_process"
    """The model in this process writes the replies."""


class VllmSettings(Settings):
    kind: Literal["vllm"]
    """A vLLM server that holds the same model writes them, and this process reads them back."""
    base_url: BaseUrl
    """The server's address, such as http://127.0.0.1:8000/v1."""
    shared_folder: str | None = None
    """Where adapters are put for the server, which must see it at the same path. Left out, the temporary folder."""
    api_key_env: VariableName = USUAL_KEY_VARIABLE
    """The environment variable that holds the key, if the server wants one."""
    concurrency: int = Field(default=128, ge=1, le=1000)
    """The most requests at once."""
    timeout: float = Field(default=900, gt=0)
    """Seconds that one request may take, and that a server which has gone may take to come back."""


SamplerSettings = Annotated[InProcessSettings | VllmSettings, Field(discriminator="kind")]
