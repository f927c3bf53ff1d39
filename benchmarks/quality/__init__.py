"""Embedding quality against PCA and the count models that are installed."""
