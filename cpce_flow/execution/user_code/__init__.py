"""The user's own code: a function from its file or its package, or a program that is run so that
no process of it is left behind."""
