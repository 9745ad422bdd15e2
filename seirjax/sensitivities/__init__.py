"""Which parameters an output depends on."""
