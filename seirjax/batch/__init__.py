"""Many runs of one scenario, each with its error checked."""
