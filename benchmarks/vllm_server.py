"""A stock vLLM server on 127.0.0.1, from the environment that `make test-vllm` installs. That test uses it too."""

import os
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import Self
from urllib.request import ProxyHandler, build_opener

import psutil

PYTHON = Path(__file__).parents[1] / ".venv-vllm/bin/python"

_OPTIONS = (
    "--host 127.0.0.1 --dtype bfloat16 --enforce-eager --max-model-len 512 --enable-lora --max-loras 2 "
    "--no-enable-chunked-prefill"  # On a CPU, the engine dies when it splits the prompt of a request with a seed.
)
_ENVIRONMENT = {
    "VLLM_ALLOW_RUNTIME_LORA_UPDATING": "1",
    "VLLM_CPU_KVCACHE_SPACE": "1",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    "TORCHDYNAMO_DISABLE": "1",
    # With these four, nothing listens beyond this machine, and nothing is sent from it.
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_NO_USAGE_STATS": "1",
    "HF_HUB_OFFLINE": "1",
}
_MOST_SECONDS_TO_START, _MOST_SECONDS_TO_STOP = 1800, 60


class VllmServer:
    """A context manager. Within it, `kill` and `start` bring the server back at the same address."""

    def __init__(self, model: str | Path, log: Path) -> None:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self._port = probe.getsockname()[1]
        self._model, self._log, self.base_url = model, log, f"http://127.0.0.1:{self._port}/v1"

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._process.terminate()  # Only a clean end frees its shared memory.
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_MOST_SECONDS_TO_STOP)
        self.kill()

    def start(self) -> None:
        """Returns once the server answers."""
        command = [str(PYTHON), "-m", "vllm.entrypoints.openai.api_server", *_OPTIONS.split()]
        command += ["--model", str(self._model), "--port", str(self._port)]
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(command, env=os.environ | _ENVIRONMENT, stdout=log, stderr=log)
        deadline = time.monotonic() + _MOST_SECONDS_TO_START
        try:
            while not self._answers():
                if self._process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"vLLM could not serve {self._model}. See {self._log}.")
                time.sleep(1)
        except BaseException:
            self.kill()
            raise

    def kill(self) -> None:
        """With no warning, as a crash would, and with the engine's own processes."""
        if self._process.returncode is None:
            server = psutil.Process(self._process.pid)
            for process in [server, *server.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            self._process.wait()

    def _answers(self) -> bool:
        with suppress(OSError), build_opener(ProxyHandler({})).open(f"{self.base_url}/models", timeout=10):
            return True
        return False
