"""The ttmetad command: parse, call, print."""
