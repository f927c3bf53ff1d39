"""The search for nearest neighbours that the whole package uses, and the graph that is built from it."""
