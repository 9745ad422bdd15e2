"""Files of models and scenarios, and writing results whole."""
