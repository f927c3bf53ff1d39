"""The only code that knows slots: it chooses and checks input, builds views, and writes and reads results."""
