"""The compiled forms of the CVs in cvs/."""
