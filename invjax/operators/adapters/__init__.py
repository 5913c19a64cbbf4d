"""From arrays, functions and other libraries' objects to operators."""
