"""Sample paths: the fits that they come from, their size, and the values that they can take."""
