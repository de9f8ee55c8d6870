"""Our uses of `fix external`: the bias, and a potential."""
