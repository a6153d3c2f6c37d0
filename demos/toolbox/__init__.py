"""What the demos share: their command line, measurements and figures. None of it solves."""
