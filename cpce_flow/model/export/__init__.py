"""Write a model as plain C: `tables.py` lists its numbers, and one template evaluates them."""
