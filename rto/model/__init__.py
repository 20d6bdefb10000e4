"""From the application file to a checked symbolic model."""
