"""Between scverse's objects and the engine: it chooses and checks input, and writes and reads results."""
