"""The config file: its schema, reading it, and `ttmetad init`."""
