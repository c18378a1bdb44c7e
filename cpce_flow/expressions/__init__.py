"""Arithmetic that users write, such as `2 * radius` or `max(volts) > 1.2`.

Python's parser reads the text, and nothing ever runs it: the tree may hold only the nodes that
`evaluation.py` knows, which computes with NumPy's doubles. So no expression can reach an object.
"""
