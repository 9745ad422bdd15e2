"""From a problem to its posterior: the search for the mode, intervals and draws."""
