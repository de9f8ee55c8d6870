"""The defaults of `ttmetad compress`. Imports nothing."""

TEMPERATURE = 300.0  # K
MAX_RANK = 100
