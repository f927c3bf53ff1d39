"""The engine. It works on arrays and imports no scverse package."""
