"""Composing a config, and settling its open values."""
