"""The engine. It works on arrays and imports no scverse package. `method/embed.py` is the place to start."""
