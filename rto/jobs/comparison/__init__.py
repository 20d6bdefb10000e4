"""Methods by seeds on the simulator, scored by the plant's own equations."""
