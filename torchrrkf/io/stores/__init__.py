"""The formats of members behind one interface, read and written block by block.

A new format is one file here, which sets `FORMAT` to its subclass of `base.Store`.
"""
