"""An OPC UA client. No asyncua type leaves this package."""
