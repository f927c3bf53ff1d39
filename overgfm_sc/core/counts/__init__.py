"""What a fit says of the counts themselves: expected counts, effects, and counts without batch effects."""
