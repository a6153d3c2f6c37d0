"""Reading the user's data into arrays that never change, and checking it."""
