"""From raw readings to a steady state and fitted parameters."""
