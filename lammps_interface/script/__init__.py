"""Running a user's input script."""
