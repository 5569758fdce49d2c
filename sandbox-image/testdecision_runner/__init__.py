"""Runs a project's code inside the sandbox. `protocol` declares the messages."""
