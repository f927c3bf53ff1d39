"""The method, from count matrices to the embedding. `embed.py` calls its stages, a file each, in order."""
