"""What the judging page and the chat page share: a guarded server on loopback, and a style sheet."""
