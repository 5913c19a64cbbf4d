"""`fit`, which runs a method over many curves, and its result."""
