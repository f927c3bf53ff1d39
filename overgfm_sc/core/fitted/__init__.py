"""The fitted model, and what it gives for any cells: factors, expected counts, effects and errors."""
