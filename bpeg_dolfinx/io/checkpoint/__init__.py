"""The file of a checkpoint. What goes into it is for `stepping/checkpoint.py` to say."""
