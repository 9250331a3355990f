"""`save`, `load`, checkpoints, and the sending of objects to other processes.

A saved value is one versioned ``.npz`` archive, with no pickle. docs/file-format.md defines the
format.
"""
