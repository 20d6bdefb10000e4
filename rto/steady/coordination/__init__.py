"""The hierarchical methods: each unit optimises for itself, and a coordinator prices the streams."""
