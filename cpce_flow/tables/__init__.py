"""Reading and writing users' files, and the work of `fit`, `validate` and `describe`."""
