"""Read the command's inputs and write its outputs."""
