"""Reading and writing users' files, and the work of `fit`, `predict`, `validate` and `describe`."""
