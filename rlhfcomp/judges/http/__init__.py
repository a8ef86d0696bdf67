"""The `http` judge: a language model on any OpenAI-compatible server."""
