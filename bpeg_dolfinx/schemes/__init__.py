"""The two ways to combine step 1 and step 2, the paper's and our default, and systems of them."""
