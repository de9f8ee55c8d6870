"""The compiled forms of the terms in bias/."""
