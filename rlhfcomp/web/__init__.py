"""What the judging page and the chat page share: a guarded server on loopback, a layout and a style sheet."""
