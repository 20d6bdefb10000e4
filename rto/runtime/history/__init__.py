"""Read a plant's history for an application, and find its steady states."""
