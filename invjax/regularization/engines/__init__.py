"""The engines, one to a file. `_selection` picks one for a problem."""
