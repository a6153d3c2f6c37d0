"""Files, with a folder for each job. `files.py` has what they share."""
