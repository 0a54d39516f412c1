"""Bootstrap replications in compiled code."""
