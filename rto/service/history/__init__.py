"""Jobs on a plant's history: fitting, back-testing and the warm start."""
