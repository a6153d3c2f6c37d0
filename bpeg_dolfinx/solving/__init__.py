"""One solve or step of any number of unknowns: their order, their schemes and their results."""
