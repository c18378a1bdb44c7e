"""The review of a design against its specifications, which opens the page of its model."""
