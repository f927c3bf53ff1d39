"""What is computed from an embedding: programs, splits of clusters, corrected counts and carried labels."""
