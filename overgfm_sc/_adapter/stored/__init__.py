"""Results in the user's object: their names, their format, and writing all of them or none."""
