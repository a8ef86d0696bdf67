"""The language model: loading, templates, sampling and log-probabilities."""
