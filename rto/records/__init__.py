"""Plain records that pass between the layers, and that the journal stores."""
